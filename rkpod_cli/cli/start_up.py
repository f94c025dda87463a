"""Shortens a command's start and exit, which are half of a small fit."""

import atexit
import gc
import sys

# anndata imports these if they are installed, for kinds of array that no file gives us.
UNUSED = ("dask", "xarray", "awkward", "cupy", "torch")


def start_quickly() -> None:
    """Does nothing inside a program that has loaded anndata already."""
    if "anndata" in sys.modules:
        return
    # The libraries make a million objects that never die, and the collector would visit them all.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    hidden = [name for name in UNUSED if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        import anndata  # noqa: F401
    finally:
        for name in hidden:
            del sys.modules[name]
