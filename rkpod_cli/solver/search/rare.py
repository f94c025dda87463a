"""Finds, among all cells, those that a random sample has too few of."""

import numpy as np
from numpy import ndarray

from rkpod_cli.data.matrix import Matrix
from rkpod_cli.solver.cells import Baseline, Cells
from rkpod_cli.solver.descent.tables import nearest_centers
from rkpod_cli.solver.novelty import Profiles, sums_by_cluster
from rkpod_cli.solver.search.marker_penalty import MarkerPenalty

ENOUGH = 150  # cells of one cluster, for the search to weigh it fairly
WORST_SHARE, MOST_WORST = 0.01, 1000


def overlooked_cells(
    cells: Cells, sample: Cells, labels: ndarray, rows: ndarray, rng: np.random.Generator
) -> ndarray:
    """More cells of the sample's small clusters, and the cells that fit no cluster.

    `labels` are the clusters of `sample`, whose cells are at `rows` of `cells`.
    """
    sizes, runner = np.bincount(labels), cells.runner
    model = {
        "baseline": sample.baseline,
        "mu": MarkerPenalty.of_labels(sample, labels, len(sizes), group=False).preferred_centers(),
        "profiles": Profiles.of(sums_by_cluster(sample.matrix, labels, len(sizes)), sizes),
    }
    parts = runner.fetch(runner.map(_place, cells.blocks, **model))
    cluster, surprise = map(np.concatenate, zip(*parts, strict=True))
    outside, found = np.ones(cells.n_cells, bool), []
    outside[rows] = False
    for label, size in enumerate(sizes):
        if (own := cluster == label).any():
            surprise[own] -= np.median(surprise[own])
        if size < ENOUGH:
            found.append(rng.permutation(np.flatnonzero(own & outside))[: ENOUGH - size])
    worst = min(int(WORST_SHARE * cells.n_cells), MOST_WORST)
    return np.concatenate([*found, np.argsort(-surprise, kind="stable")[:worst]])


def _place(
    block: Matrix, baseline: Baseline, mu: ndarray, profiles: Profiles
) -> tuple[ndarray, ndarray]:
    (labels,) = nearest_centers(block, baseline, mu[None])
    return labels, profiles.surprise(block, labels).astype(np.float32)
