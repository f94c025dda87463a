"""Loom files, read with h5py: anndata's reader needs loompy, for what is a few datasets."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from rkpod_cli.data.dataset import DENSE_ENTRIES, check_numeric, check_shape


def is_loom(file: h5py.File) -> bool:
    return isinstance(file.get("matrix"), h5py.Dataset) and "col_attrs" in file


def read_loom(path: Path) -> AnnData:
    with h5py.File(path, "r") as file:
        n_genes, n_cells = file["matrix"].shape
        check_shape(n_cells, n_genes)
        obs, obsm = _attributes(file["col_attrs"], n_cells, ("CellID", "obs_names"))
        var, varm = _attributes(file["row_attrs"], n_genes, ("Gene", "var_names", "Accession"))
        layers = {name: _cells_by_genes(layer) for name, layer in file.get("layers", {}).items()}
        return AnnData(
            _cells_by_genes(file["matrix"]), obs, var, obsm=obsm, varm=varm, layers=layers
        )


def _cells_by_genes(matrix: h5py.Dataset) -> sparse.csr_matrix:
    check_numeric(matrix.dtype)
    step = max(DENSE_ENTRIES // matrix.shape[0], 1)
    starts = range(0, matrix.shape[1], step)
    pieces = [sparse.csr_matrix(matrix[:, at : at + step].T.astype(np.float32)) for at in starts]
    return sparse.vstack(pieces, format="csr")


def _attributes(
    group: h5py.Group, count: int, names: tuple[str, ...]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The attributes that are columns, indexed by the first of `names`; and the arrays."""
    values = {
        name: item.asstr("utf-8", "replace")[...]
        if h5py.check_string_dtype(item.dtype)
        else item[...]
        for name, item in group.items()
    }
    index = next((values.pop(name) for name in names if name in values), range(count))
    columns = {name: value for name, value in values.items() if value.ndim == 1}
    frame = pd.DataFrame(columns, index=[str(name) for name in index])
    return frame, {name: value for name, value in values.items() if value.ndim > 1}
