"""Comparing clusters with known labels. Nothing here is seen by a fit."""

import pandas as pd
from numpy import ndarray

from rkpod_cli import metrics
from rkpod_cli.errors import RkpodError, listed


def annotation(obs: pd.DataFrame, column: str) -> pd.Series:
    if column not in obs:
        raise RkpodError(
            f"There is no cell annotation {column!r}. There are: {listed(obs.columns)}."
        )
    return obs[column]


def truth_codes(obs: pd.DataFrame, column: str) -> tuple[ndarray, list[str]]:
    """Each cell's code, -1 where it has no label; and the labels' names."""
    labels = annotation(obs, column).astype("category").cat.remove_unused_categories()
    if not len(labels.cat.categories):
        raise RkpodError(f"The annotation {column!r} is empty for every cell. Name another.")
    return labels.cat.codes.to_numpy("int64"), [str(name) for name in labels.cat.categories]


def agreement(obs: pd.DataFrame, column: str, cluster: ndarray) -> tuple[float, float]:
    """ARI and CER, over the cells that have both a label and a cluster."""
    codes, _ = truth_codes(obs, column)
    known = (codes >= 0) & (cluster >= 0)
    return metrics.ari(codes[known], cluster[known]), metrics.cer(codes[known], cluster[known])
