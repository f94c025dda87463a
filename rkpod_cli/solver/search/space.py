"""A sample of cells as the search for types sees it: components, neighbours and detected genes."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import sparse

from rkpod_cli.compute.runner import Runner
from rkpod_cli.data.matrix import Matrix
from rkpod_cli.solver.cells import Cells, dense_rows
from rkpod_cli.solver.search.graph import nearest_neighbours, shared_neighbour_graph
from rkpod_cli.solver.search.pca import principal_components

COMPONENTS, POWER_STEPS = 50, 5
GRAPH_COMPONENTS = 24  # the next one's variance is taken for that of noise
NEIGHBOURS = 15
FEW_GENES = 200  # up to here, one missing value can move a cell far
DONORS = 50  # near cells, of which the nearest that has the gene gives it


@dataclass(frozen=True)
class Space:
    scores: ndarray  # cells × components
    graph: sparse.csr_array  # cells × cells
    # For expression data, cells × genes: 1 where the gene is detected, and 1 where it is NaN.
    on: sparse.csr_array | None
    absent: sparse.csr_array | None

    @classmethod
    def of(
        cls, cells: Cells, expression: bool, rng: np.random.Generator, runner: Runner
    ) -> "Space":
        complete, zeros = cells, cells.n_cells - cells.detected - cells.absent
        if cells.n_genes <= FEW_GENES and (cells.absent + zeros * (not cells.zero_weight)).any():
            complete = _with_donated_values(cells, rng)
        # A deep cell has larger residuals than a shallow one of its type: only direction counts.
        by_direction = expression and cells.n_genes > FEW_GENES
        scores, _ = principal_components(
            complete, COMPONENTS, rng, unit_rows=by_direction, power_steps=POWER_STEPS
        )
        count = min(NEIGHBOURS, (cells.n_cells + 2) // 4)
        graph = shared_neighbour_graph(nearest_neighbours(_denoised(scores), count, runner))
        if not expression:
            return cls(scores, graph, None, None)
        block = cells.matrix
        absent = np.isnan(block.values)
        on = block.csr((~absent).astype(np.float32))
        return cls(
            scores, graph, on, block.csr(absent.astype(np.float32)) if absent.any() else None
        )


def _denoised(scores: ndarray) -> ndarray:
    """The leading components, each shrunk by the share of its variance that is noise."""
    variance = scores.var(axis=0)
    if len(variance) <= GRAPH_COMPONENTS:
        return scores
    noise = np.divide(
        variance[GRAPH_COMPONENTS], variance, np.ones_like(variance), where=variance > 0
    )
    return (scores * np.sqrt(np.maximum(1 - noise, 0)))[:, :GRAPH_COMPONENTS]


def _with_donated_values(cells: Cells, rng: np.random.Generator) -> Cells:
    """The cells with each missing value borrowed from a near cell, for the search alone.

    Filled with the mean, cells would gather by which genes they lack, and look like types.
    """
    values, weights = dense_rows(cells, np.arange(cells.n_cells))
    seen = (weights > 0).astype("f4")
    centred = (seen * (values - cells.baseline.offset) / cells.spread).astype("f4")
    left = np.hstack([centred**2, seen, -2 * centred])
    right = np.hstack([seen, centred**2, centred]).T
    lacking = np.flatnonzero(seen.min(axis=1) == 0)
    filled = np.where(seen > 0, values, cells.baseline.offset)
    count = min(DONORS, cells.n_cells)
    for rows in np.array_split(lacking, len(lacking) // 256 + 1):
        # One gene's worth of doubt keeps a cell that shares few genes from being the nearest.
        distance = (left[rows] @ right + 2) / (seen[rows] @ seen.T + 1)
        distance += 1e-4 * rng.random(distance.shape, np.float32)  # breaks ties
        near = np.argpartition(distance, count - 1, axis=1)[:, :count]
        near = np.take_along_axis(near, np.take_along_axis(distance, near, 1).argsort(axis=1), 1)
        donors, genes = (
            np.take_along_axis(near, seen[near].argmax(axis=1), 1),
            np.arange(cells.n_genes),
        )
        given = (seen[rows] == 0) & (seen[donors, genes] > 0)
        filled[rows] = np.where(given, values[donors, genes], filled[rows])
    return cells.with_matrix(Matrix.of(filled))
