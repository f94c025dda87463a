"""What the machine allows: threads, and somewhere to cache compiled code."""

import os
import sys
import tempfile
from functools import cache
from pathlib import Path

from rkpod_cli.errors import OptionError


def thread_count(asked: int | None) -> int:
    """As asked; by default the CPUs this process may use, capped by OMP_NUM_THREADS."""
    if asked is not None:
        if asked < 1:
            raise OptionError(f"--threads must be 1 or more, not {asked}.")
        return asked
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cpus, int(limit)) if limit.isdecimal() and int(limit) > 0 else cpus


@cache
def ensure_cache_folders() -> None:
    """Give numba and matplotlib a cache where home is read-only; call before importing them."""
    home_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if _writable(home_cache):
        return
    fallback = _private_temporary_folder()
    os.environ.setdefault("NUMBA_CACHE_DIR", str(fallback / "numba"))
    os.environ.setdefault("MPLCONFIGDIR", str(fallback / "matplotlib"))


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path:
    # numba loads code from its cache, so a folder that others can write to is never reused.
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"rkpod-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="rkpod-cache-"))


def limit_libraries(threads: int) -> None:
    """Hold numba, BLAS, OpenMP and so UMAP to a thread count; call before importing them."""
    if "numba" not in sys.modules:  # it refuses a count that changes once its threads have started
        for library in ("NUMBA", "OMP", "OPENBLAS", "MKL", "BLIS"):
            os.environ[f"{library}_NUM_THREADS"] = str(threads)
