"""Agreement between two labellings of the same cells.

scikit-learn has both measures, but importing it would add a second to every fit.
"""

import numpy as np
from numpy import ndarray


def _pairs(first: ndarray, second: ndarray) -> tuple[int, int, int, int]:
    """Pairs of cells together in both labellings, in the first, in the second, and all pairs."""

    def together(labels: ndarray) -> int:
        few = labels.max() < 100_000
        counts = np.bincount(labels) if few else np.unique(labels, return_counts=True)[1]
        return int((counts * (counts - 1) // 2).sum())

    both = first.astype(np.int64) * (int(second.max()) + 1) + second
    return together(both), together(first), together(second), len(first) * (len(first) - 1) // 2


def ari(first: ndarray, second: ndarray) -> float:
    """The adjusted Rand index of two arrays of non-negative codes."""
    both, left, right, pairs = _pairs(first, second)
    if left == right == both:
        return 1.0
    chance = left * right / pairs
    return (both - chance) / ((left + right) / 2 - chance)


def cer(first: ndarray, second: ndarray) -> float:
    """The paper's classification error rate: the share of pairs on which the two disagree."""
    both, left, right, pairs = _pairs(first, second)
    return (left + right - 2 * both) / max(pairs, 1)
