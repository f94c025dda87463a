"""How unlike its cluster a cell is: one of another type expresses genes that the cluster lacks."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from rkpod_cli.compute.jit import kernel
from rkpod_cli.data.matrix import Matrix

GENES = 20  # the most surprising in a cell
VARIANCE_FLOOR = 0.25  # of the mean over genes: a gene never seen in a cluster is not impossible
USUAL = 0.975  # the share of the fitted cells whose novelty is at most 1


@dataclass(frozen=True)
class Profiles:
    """Each cluster's plain statistics, with zeros as values; all are clusters × genes."""

    mean: ndarray
    variance: ndarray

    @classmethod
    def of(cls, sums: ndarray, sizes: ndarray) -> "Profiles":
        """From the `sums_by_cluster` of all blocks."""
        seen = np.maximum(sizes[:, None] - sums[..., 1], 1)
        mean = sums[..., 2] / seen
        return cls(mean, np.maximum(sums[..., 3] / seen - mean**2, 0))

    def surprise(self, block: Matrix, labels: ndarray, shift: ndarray | None = None) -> ndarray:
        """By cell, the log of the sum of its largest squared positive z-scores."""
        if shift is None or block.batch is None:
            shift = np.zeros((0, block.n_genes))
        floor = VARIANCE_FLOOR * self.variance.mean() or 1.0
        model = (shift, self.mean, 1 / (self.variance + floor))
        return np.log1p(_largest_excess(*block.arrays, labels, block.batch_codes, *model))


@dataclass(frozen=True)
class Novelty:
    """Puts surprise on a scale on which a cluster's usual cell has 0, and an unknown one over 1."""

    profiles: Profiles
    usual: ndarray  # by cluster: the median surprise in the fit
    limit: float  # how far above that the fit's cells went

    @classmethod
    def of(cls, profiles: Profiles, surprise: ndarray, labels: ndarray) -> "Novelty":
        by_cluster = np.split(surprise[np.argsort(labels)], np.cumsum(np.bincount(labels))[:-1])
        usual = np.array([np.median(own) for own in by_cluster])
        return cls(profiles, usual, float(np.quantile(surprise - usual[labels], USUAL)) or 1.0)

    def scaled(self, surprise: ndarray, labels: ndarray) -> ndarray:
        return ((surprise - self.usual[labels]) / self.limit).astype(np.float32)


def sums_by_cluster(block: Matrix, labels: ndarray, k: int) -> ndarray:
    """Clusters × genes × 4: non-zero entries, NaN entries, their sum and their sum of squares."""
    return _sums(*block.arrays, labels.astype(np.int32), k, block.n_genes)


@kernel()
def _sums(
    indptr: ndarray, indices: ndarray, values: ndarray, labels: ndarray, k: int, n_genes: int
) -> ndarray:
    sums = np.zeros((k, n_genes, 4))
    for i in range(len(labels)):
        own = sums[labels[i]]
        for e in range(indptr[i], indptr[i + 1]):
            j, x = indices[e], np.float64(values[e])
            if x == x:
                own[j, 0] += 1.0
                own[j, 2] += x
                own[j, 3] += x * x
            else:
                own[j, 1] += 1.0
    return sums


@kernel()
def _largest_excess(
    indptr: ndarray,
    indices: ndarray,
    values: ndarray,
    labels: ndarray,
    batch: ndarray,
    shift: ndarray,
    mean: ndarray,
    precision: ndarray,
) -> ndarray:
    totals, kept = np.zeros(len(labels)), np.empty(GENES)
    for i in range(len(labels)):
        kept[:] = 0.0  # rising, so that the first is the one to beat
        for e in range(indptr[i], indptr[i + 1]):
            excess = values[e] - mean[labels[i], indices[e]]
            excess -= shift[batch[i], indices[e]] if len(shift) else 0.0
            square = excess * abs(excess) * precision[labels[i], indices[e]]
            if square > kept[0]:
                at = 0
                while at + 1 < GENES and kept[at + 1] < square:
                    kept[at] = kept[at + 1]
                    at += 1
                kept[at] = square
        for square in kept:
            totals[i] += square
    return totals
