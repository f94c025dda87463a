"""The soft refit: EM for an equal-variance Gaussian mixture on the selected genes.

Hard labels bias the centres when a cell's few observed genes cannot tell two clusters apart.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from rkpod_cli.solver import kernels
from rkpod_cli.solver.cells import Cells, Frame
from rkpod_cli.solver.descent.direct import Run
from rkpod_cli.solver.labelling import Centers
from rkpod_cli.data.matrix import Matrix
from rkpod_cli.solver.descent.tables import Tables

TOLERANCE = 1e-4  # the largest move of a centre, in standard deviations, that ends the refit


@dataclass(frozen=True)
class _Mixture:
    centers: Centers
    variance: float
    shares: ndarray


def soft_refit(cells: Cells, run: Run, max_iter: int) -> ndarray:
    """The mixture's means, as μ; genes that the run left out stay out."""
    selected, mu, frame = run.selected, run.mu, cells.frame
    scatter, total_mass = cells.scatter[selected].sum(), cells.mass[selected].sum()
    # With no variance, the first step takes the run's hard labels and drops its shrinkage.
    variance, shares = 0.0, np.ones(len(mu))
    for _ in range(max_iter if selected.any() else 0):
        mixture = _Mixture(Centers.of(cells, mu), variance, shares)
        tables = cells.runner.total(
            cells.runner.map(_expect, cells.blocks, frame=frame, mixture=mixture)
        )
        (deviation,), (mass,) = tables.moments(frame)
        previous = mu
        mu = np.divide(deviation, mass, out=np.zeros_like(mu), where=selected & (mass > 1e-3))
        settled = np.abs(mu - previous).max() <= TOLERANCE * np.sqrt(variance)
        variance = (scatter - np.vdot(mu, deviation)) / total_mass
        shares = tables.sizes[0] / cells.n_cells
        if (settled and mixture.variance > 0) or variance <= 1e-12 * cells.spread**2:
            break
    return mu


def _expect(block: Matrix, frame: Frame, mixture: _Mixture) -> Tables:
    distances, _ = mixture.centers.distances(block)
    excess = distances - distances.min(axis=1, keepdims=True)
    shares = np.exp(-excess / (2 * mixture.variance)) if mixture.variance else excess == 0
    shares = shares * (mixture.shares + 1e-12)
    shares /= shares.sum(axis=1, keepdims=True)
    shares = np.round(shares * 2**20) / 2**20  # so that they add up exactly, in any order
    tables = Tables.empty(1, shares.shape[1], block.n_genes)
    tables.sizes[0] = shares.sum(axis=0)
    genes = (frame.zero_weight, frame.snap, mixture.centers.slot)
    kernels.soft_sums(*block.arrays, *genes, shares, tables.sums[0])
    return tables
