"""The paper's Gaussian designs, and its four ways of removing values."""

import numpy as np
from numpy import ndarray
from scipy.optimize import brentq
from scipy.special import expit

from rkpod_cli.errors import OptionError

# genes, informative genes, their distance from 0, variance of the other genes
GAUSSIAN = {
    "p10": (10, 2, 2.0, 4.0),
    "p100_a0.8": (100, 10, 0.8, 2.0),
    "p100_a1": (100, 10, 1.0, 2.0),
}
# The paper's logistic slopes for 10, 20 and 30% missing.
SLOPES = {
    ("p10", "MAR"): {0.1: 1.8, 0.2: 0.55, 0.3: 0.25},
    ("p10", "MNAR1"): {0.1: 1.5, 0.2: 0.6, 0.3: 0.3},
    ("p100_a0.8", "MAR"): {0.1: 2.0, 0.2: 0.8, 0.3: 0.4},
    ("p100_a0.8", "MNAR1"): {0.1: 2.5, 0.2: 0.9, 0.3: 0.45},
    ("p100_a1", "MAR"): {0.1: 2.5, 0.2: 0.9, 0.3: 0.45},
    ("p100_a1", "MNAR1"): {0.1: 2.5, 0.2: 0.9, 0.3: 0.45},
}


def gaussian(design: str, n: int, rng: np.random.Generator) -> tuple[ndarray, ndarray, ndarray]:
    """Complete values, labels and the four component means of one of the paper's designs."""
    p, d, a, noise = GAUSSIAN[design]
    centers = np.zeros((4, p))
    centers[:, :d] = a * np.repeat([[1, 1], [1, -1], [-1, 1], [-1, -1]], d // 2, axis=1)
    labels = rng.integers(4, size=n)
    deviation = np.where(np.arange(p) < d, 1.0, np.sqrt(noise))
    return centers[labels] + deviation * rng.standard_normal((n, p)), labels, centers


def remove(
    values: ndarray, design: str, mechanism: str, share: float, rng: np.random.Generator
) -> ndarray:
    """A copy with about `share` of the entries NaN, under one of the paper's mechanisms."""
    if share == 0:
        return values.copy()
    if mechanism == "MNAR2":
        return np.where(values < np.quantile(values, share, axis=0), np.nan, values)
    chance = np.full(values.shape, share)
    if mechanism != "MCAR":
        chance = _logistic_chance(values, design, mechanism, share)
    return np.where(rng.random(values.shape) < chance, np.nan, values)


def _logistic_chance(values: ndarray, design: str, mechanism: str, share: float) -> ndarray:
    """The paper's curve where it gives one; otherwise its nearest slope, shifted to the share."""
    slopes = SLOPES[design, mechanism]
    slope = slopes[min(slopes, key=lambda listed: abs(listed - share))]

    def chance(midpoint: float) -> ndarray:
        if mechanism == "MNAR1":
            return expit(slope * (values - midpoint))
        return expit(slope * (values[:, :1] - midpoint)) * (np.arange(values.shape[1]) > 0)

    if share in slopes:
        return chance(3.0 if design == "p10" else 2.0)
    if share >= chance(-1e3).mean():
        raise OptionError("MAR never removes the first gene. Lower --percent-missing.")
    return chance(brentq(lambda midpoint: chance(midpoint).mean() - share, -1e3, 1e3))
