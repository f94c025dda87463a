"""Opens any input, telling its format by its content."""

from pathlib import Path
from typing import Any

import h5py
from anndata import AnnData

from rkpod_cli.data.matrix_choice import warn_about_names
from rkpod_cli.errors import RkpodError, listed
from rkpod_cli.io.input import Input, Request, reading
from rkpod_cli.io.loom import is_loom, read_loom
from rkpod_cli.io.orientation import check_orientation
from rkpod_cli.io.store import is_zarr, load_store, open_store, read_store, read_uns
from rkpod_cli.io.table.read import read_table
from rkpod_cli.io.tenx import is_tenx_h5, read_tenx_folder, read_tenx_h5
from rkpod_cli.results.model import Model

HDF5_SUFFIXES = (".h5ad", ".h5", ".loom", ".hdf5")


def read(path: Path, request: Request) -> Input:
    """`-` is a table on stdin."""
    name = "stdin" if str(path) == "-" else str(path)
    with reading(path):
        kind = format_of(path)
        if kind == "store" and not request.transpose:
            found = read_store(path, request)
        else:
            adata, notes = _load(path, name, kind, request)
            if request.transpose and kind not in ("store", "table"):
                raise RkpodError(f"{name} records which side its cells are on. Drop --transpose.")
            if request.transpose:
                adata = adata.T
            found = Input(
                adata, request.choice.from_anndata(adata), None, list(adata.obs.columns), notes
            )
    cells = found.adata.obs_names
    if request.transpose is None and kind in ("store", "table"):
        check_orientation(name, cells, found.adata.var_names, str(cells.name or ""))
    for column in request.columns:
        if column not in found.obs_columns:
            raise RkpodError(
                f"{name} has no cell annotation {column!r}. It has: {listed(found.obs_columns)}."
            )
    warn_about_names(cells, found.data.genes)
    return found


def read_model(path: Path, key: str | None) -> Model:
    """The model in a fitted store or a model file."""
    return Model.from_uns(read_stored_uns(path), key)


def read_stored_uns(path: Path) -> dict[str, Any]:
    with reading(path):
        if format_of(path) != "store":
            raise RkpodError(f"{path} holds no fit. Give the h5ad or zarr that `rkpod fit` wrote.")
        with open_store(path) as root:
            return read_uns(root)


def format_of(path: Path) -> str:
    if str(path) == "-":
        return "table"
    if not path.exists():
        raise RkpodError(f"{path} does not exist. Check the path.")
    if path.is_dir():
        return "store" if is_zarr(path) else "tenx_folder"
    if not path.is_file():  # a pipe, as from <(…)
        return "table"
    if not path.stat().st_size:
        raise RkpodError(f"{path} is empty. Copy or export it again.")
    if path.name.endswith(("matrix.mtx", "matrix.mtx.gz")):
        return "tenx_folder"
    if not h5py.is_hdf5(path):
        if path.suffix.lower() in HDF5_SUFFIXES:
            raise RkpodError(
                f"{path} is not an HDF5 file, despite its name. Rename it, or export it again."
            )
        return "table"
    with h5py.File(path, "r") as file:
        return (
            "loom"
            if is_loom(file)
            else "tenx_h5"
            if is_tenx_h5(file) and "obs" not in file
            else "store"
        )


def _load(path: Path, name: str, kind: str, request: Request) -> tuple[AnnData, list[str]]:
    if kind == "table":
        return read_table(path, name, request)
    if kind == "store":
        return load_store(path), []
    if kind == "loom":
        return read_loom(path), []
    reader = read_tenx_h5 if kind == "tenx_h5" else read_tenx_folder
    return reader(path, request.genome), []
