"""What every reader is asked, and what it returns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from anndata import AnnData

from rkpod_cli.data.dataset import Dataset
from rkpod_cli.data.matrix_choice import MatrixChoice
from rkpod_cli.errors import RkpodError


@dataclass(frozen=True)
class Request:
    choice: MatrixChoice = field(default_factory=MatrixChoice)
    transpose: bool | None = None  # None: cells × genes, unless the names say otherwise
    genome: str | None = None
    columns: tuple[str, ...] = ()  # the obs columns that the command needs
    uns: dict[str, Any] | None = None  # a store's uns, where the command has read it already


@dataclass(frozen=True)
class Input:
    """An opened input. With a `store`, the matrix stays there and `adata` has annotations only."""

    adata: AnnData
    data: Dataset
    store: Path | None = None
    obs_columns: list[str] = field(default_factory=list)  # all that there are, loaded or not
    notes: list[str] = field(default_factory=list)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one line that names the file."""
    try:
        yield
    except (RkpodError, MemoryError):
        raise
    except Exception as error:
        raise RkpodError(explain(path, error)) from error


def explain(path: Path, error: Exception) -> str:
    reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
    if isinstance(error, OSError) and ("lock file" in reason or "file locking" in reason):
        return (
            f"Cannot lock {path}. Close it in any program that is writing to it; on a network disk "
            "that has no locks, set HDF5_USE_FILE_LOCKING=FALSE."
        )
    if isinstance(error, PermissionError):
        return f"Cannot read {path}: permission denied. Check the file's permissions."
    return (
        f"Cannot read {path}: it is truncated, damaged or not the format it seems ({reason}). "
        "Copy or export it again."
    )
