"""Which genes the fit considers."""

import numpy as np
import pandas as pd
from numpy import ndarray

from rkpod_cli.compute.runner import Runner
from rkpod_cli.data.matrix import Matrix
from rkpod_cli.errors import RkpodError, listed
from rkpod_cli.options import TOP_GENES, PrepareOptions
from rkpod_cli.solver.cells import Cells

BINS = 20
FEWEST_CELLS = 3  # a gene seen in fewer has a large dispersion, and defines no cluster


def choose_genes(
    sample: Matrix, var: pd.DataFrame, expression: bool, options: PrepareOptions
) -> tuple[ndarray, str]:
    """Sorted positions, and the rule that gave them. Expression comes normalised, unlogged."""
    column, top = options.mask_var, options.top_genes
    if column is None and top is None and expression:
        flagged = "highly_variable" in var and var["highly_variable"].isin([True]).any()
        column, top = ("highly_variable", None) if flagged else (None, TOP_GENES)
    genes = np.arange(sample.n_genes) if column is None else np.flatnonzero(_mask(var, column))
    if not top or top >= len(genes):
        return genes, "all" if column is None else f"var.{column}"
    cells = Cells.of([sample], Runner(), zero_weight=1.0, center=True)
    variance = (cells.scatter / np.maximum(cells.mass - 1, 1))[genes]
    score = variance
    if expression:
        usable = (cells.detected[genes] >= FEWEST_CELLS) & (variance > 0)
        if usable.any():
            genes = genes[usable]
            score = normalised_dispersion(cells.baseline.offset[genes], variance[usable])
    return np.sort(genes[np.argsort(-score, kind="stable")[:top]]), "most variable"


def normalised_dispersion(mean: ndarray, variance: ndarray) -> ndarray:
    """Seurat's score: log dispersion, standardised among genes of like mean.

    scanpy has it too, but takes longer to import than most fits take to run.
    """
    mean = np.maximum(mean, 1e-12)
    dispersion = pd.Series(np.log(variance / mean))
    bins = dispersion.groupby(pd.cut(np.log1p(mean), BINS, labels=False))
    return ((dispersion - bins.transform("mean")) / bins.transform("std")).fillna(1.0).to_numpy()


def _mask(var: pd.DataFrame, column: str) -> ndarray:
    if column not in var:
        raise RkpodError(
            f"--mask-var: var has no column {column!r}. It has: {listed(var.columns)}."
        )
    text = var[column].astype(str).str.lower()
    mask = text.isin(["true", "1", "1.0"]).to_numpy()
    if not (mask | text.isin(["false", "0", "0.0"]) | var[column].isna()).all():
        raise RkpodError(
            f"--mask-var needs a column of true and false; var[{column!r}] is not one."
        )
    if not mask.any():
        raise RkpodError(f"var[{column!r}] is false for every gene. Give another --mask-var.")
    return mask
