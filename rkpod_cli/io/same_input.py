"""Recognises an earlier output of the same input, whose fits should be kept."""

from pathlib import Path

import numpy as np

from rkpod_cli.data.dataset import Dataset
from rkpod_cli.data.matrix_choice import MatrixChoice
from rkpod_cli.errors import RkpodError
from rkpod_cli.io.input import Input, Request, reading
from rkpod_cli.io.store import read_store


def holds_input(target: Path, source: Input) -> bool:
    """Whether an earlier output has just the input's cells, genes, annotations and values."""
    if source.store is not None or not target.is_file():
        return False
    ours = source.adata
    try:
        with reading(target):
            earlier = read_store(target, Request(columns=tuple(ours.obs.columns)))
            return (
                earlier.adata.var_names.equals(ours.var_names)
                and earlier.adata.obs.astype(str).equals(ours.obs.astype(str))
                and _same_values(earlier.data, MatrixChoice().from_anndata(ours))
            )
    except RkpodError:
        return False


def _same_values(first: Dataset, second: Dataset) -> bool:
    return all(
        np.array_equal(ours, theirs, equal_nan=True)
        for a, b in zip(first.spans(1)[0].blocks(), second.spans(1)[0].blocks(), strict=True)
        for ours, theirs in zip(a.arrays, b.arrays, strict=True)
    )
