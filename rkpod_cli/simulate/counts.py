"""Simulated counts with dropout, in the shapes of the paper's two single-cell data sets."""

import numpy as np
from numpy import ndarray
from scipy.optimize import brentq
from scipy.special import expit

# cells, genes, share of zeros, the types' shares of the cells
SHAPES = {
    "usoskin": (622, 452, 0.73, (0.37, 0.27, 0.23, 0.13)),
    "treutlein": (265, 396, 0.44, (0.2, 0.18, 0.12, 0.12, 0.1, 0.13, 0.15)),
}
MARKER_SHARE = 0.3
DISPERSION = 0.5


def counts(
    design: str, n: int, zeros: float, rng: np.random.Generator
) -> tuple[ndarray, ndarray, ndarray]:
    """Counts, each cell's type, and its place from 0 to 1 along the types."""
    _, p, _, shares = SHAPES[design]
    k, markers = len(shares), int(MARKER_SHARE * p)
    labels = rng.choice(k, n, p=shares)
    place = (labels + 0.5 + rng.uniform(-0.25, 0.25, n)) / k
    home = np.arange(markers) % k
    if design == "usoskin":
        activity = (labels[:, None] == home).astype(float)
    else:  # a trajectory: each marker rises and falls around its own state
        activity = np.exp(-(((place[:, None] * k - home - 0.5) / 0.9) ** 2))
    log_mean = np.tile(rng.normal(1.5, 1.0, p), (n, 1))
    log_mean[:, rng.permutation(p)[:markers]] += rng.uniform(1.2, 3.0, markers) * (activity - 0.3)
    log_mean += rng.normal(0.0, 0.3, (n, 1))  # sequencing depth
    values = rng.poisson(np.exp(log_mean) * rng.gamma(1 / DISPERSION, DISPERSION, (n, p)))
    return _drop_out(values, log_mean, zeros, rng), labels, place


def _drop_out(
    values: ndarray, log_mean: ndarray, zeros: float, rng: np.random.Generator
) -> ndarray:
    """Zero entries, the weakly expressed more often, until about the wanted share is zero."""

    def excess(midpoint: float) -> float:
        return float(1 - (expit(log_mean - midpoint) * (values > 0)).mean() - zeros)

    if excess(-50.0) >= 0:
        return values
    return values * (rng.random(values.shape) < expit(log_mean - brentq(excess, -50.0, 50.0)))
