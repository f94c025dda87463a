"""Principal components of cells with missing entries, from the sparse matrix."""

import numpy as np
from numpy import ndarray

from rkpod_cli.data.matrix import Matrix
from rkpod_cli.solver.cells import Baseline, Cells

OVERSAMPLING = 10
POWER_STEPS = 3
EXACT_GENES = 200  # up to here exact components cost no more than randomised ones


class Residuals:
    """The matrix a·(x - m), whose sums by cluster are S, as sparse minus one repeated row.

    A missing entry is 0 in it: it pulls its cell in no direction.
    """

    def __init__(self, block: Matrix, baseline: Baseline, gene_scale: ndarray) -> None:
        shift = baseline.zero_weight * baseline.offset
        observed = np.nan_to_num(block.values - baseline.offset[block.indices], copy=False)
        stored = (observed + shift[block.indices]) * gene_scale[block.indices]
        self._stored = block.csr(stored.astype(np.float32))
        self._shift = (shift * gene_scale).astype(np.float32)

    def times(self, right: ndarray) -> ndarray:
        return self._stored @ right - self._shift @ right

    def transposed_times(self, left: ndarray) -> ndarray:
        return self._stored.T @ left - np.outer(self._shift, left.sum(axis=0))


def principal_scores(
    cells: Cells, count: int, rng: np.random.Generator, standardise: bool = False
) -> ndarray:
    """A sample's cells on up to `count` leading components."""
    return principal_components(cells, count, rng, standardise)[0]


def principal_components(
    cells: Cells, count: int, rng: np.random.Generator, standardise: bool = False
) -> tuple[ndarray, ndarray]:
    """The scores, and the axes that give them from unscaled residuals."""
    gene_scale = np.full(cells.n_genes, 1 / cells.spread)
    if standardise:
        # The floor keeps a gene seen in one or two cells from becoming a component.
        gene_scale = 1 / np.sqrt(cells.scatter + 0.1 * cells.scatter.mean() + 1e-300)
    residuals = Residuals(cells.matrix, cells.baseline, gene_scale)
    if cells.n_genes <= EXACT_GENES:
        axes = np.eye(cells.n_genes, dtype=np.float32)
    else:
        width = min(count + OVERSAMPLING, cells.n_cells, cells.n_genes)
        axes = rng.standard_normal((cells.n_genes, width), dtype=np.float32)
        for _ in range(POWER_STEPS):
            scores = residuals.times(axes)
            axes = _orthonormal(residuals.transposed_times(scores - scores.mean(axis=0)))
    scores = residuals.times(axes).astype(np.float64)
    scores -= scores.mean(axis=0)
    rotation = np.linalg.eigh(scores.T @ scores)[1][:, ::-1][:, :count]
    return scores @ rotation, gene_scale[:, None] * (axes @ rotation)


def _orthonormal(columns: ndarray) -> ndarray:
    return np.ascontiguousarray(np.linalg.qr(columns)[0])
