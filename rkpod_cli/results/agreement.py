"""Comparing clusters with known labels. Nothing here is seen by a fit."""

import pandas as pd
from numpy import ndarray

from rkpod_cli import metrics
from rkpod_cli.data.annotations import annotation
from rkpod_cli.errors import RkpodError


def truth_codes(obs: pd.DataFrame, column: str) -> tuple[ndarray, list[str]]:
    """Each cell's code, -1 where it has no label; and the labels' names."""
    labels = annotation(obs, column).astype("category").cat.remove_unused_categories()
    if not len(labels.cat.categories):
        raise RkpodError(f"The annotation {column!r} is empty for every cell. Name another.")
    return labels.cat.codes.to_numpy("int64"), [str(name) for name in labels.cat.categories]


def agreement(obs: pd.DataFrame, column: str, cluster: ndarray) -> dict[str, float]:
    """`ari`, `cer` and `macro_f1`, over the cells that have both a label and a cluster."""
    codes, _ = truth_codes(obs, column)
    known = (codes >= 0) & (cluster >= 0)
    if not known.any():
        raise RkpodError(f"No clustered cell has a value of {column!r}. Name another annotation.")
    pair = codes[known], cluster[known]
    macro_f1 = float(metrics.matched_f1(*pair).mean())
    return {"ari": metrics.ari(*pair), "cer": metrics.cer(*pair), "macro_f1": macro_f1}
