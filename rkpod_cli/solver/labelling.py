"""Labels from finished centres. A fit's last assignment and `predict` are this same code."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from rkpod_cli.solver import kernels
from rkpod_cli.solver.cells import Cells
from rkpod_cli.data.matrix import Matrix


@dataclass(frozen=True)
class Labels:
    """Each cell's cluster, and from 0 to 1 how much nearer that centre is than the next."""

    cluster: ndarray
    margin: ndarray

    def sizes(self, k: int) -> ndarray:
        return np.bincount(self.cluster, minlength=k)

    @classmethod
    def join(cls, parts: list["Labels"]) -> "Labels":
        return cls(
            np.concatenate([part.cluster for part in parts]),
            np.concatenate([part.margin for part in parts]),
        )


@dataclass(frozen=True)
class Centers:
    """Centres on the prepared scale, offset included, and the genes at which they count."""

    values: ndarray  # k × genes
    selected: ndarray
    zero_weight: float

    @classmethod
    def of(cls, cells: Cells, mu: ndarray) -> "Centers":
        return cls(mu + cells.frame.offset, np.count_nonzero(mu, axis=0) > 0, cells.zero_weight)

    @property
    def slot(self) -> ndarray:
        return np.where(self.selected, np.cumsum(self.selected) - 1, -1).astype(np.int32)

    def take(self, clusters: ndarray) -> "Centers":
        return replace(self, values=self.values[clusters])

    def within(self, genes: ndarray) -> "Centers":
        """The same centres, blind to the genes outside a mask."""
        return replace(self, selected=self.selected & genes)

    def distances(self, block: Matrix) -> tuple[ndarray, ndarray]:
        """Cells × k weighted squared distances, and each cell's count of detected genes."""
        table = np.ascontiguousarray(self.values.T[self.selected], np.float64)
        return kernels.distances(*block.arrays, float(self.zero_weight), self.slot, table)

    def label(self, block: Matrix) -> Labels:
        """The nearest centre; of equally near ones the first, which is the largest cluster."""
        distances, detected = self.distances(block)
        cluster, margin = distances.argmin(axis=1).astype(np.int32), np.zeros(block.n_cells, "f4")
        if distances.shape[1] > 1:
            first, second = np.sqrt(np.partition(distances, 1, axis=1)[:, :2]).T
            # Unless zeros are measurements, a cell with nothing but zeros has shown nothing.
            decided = (second > 0) & ((detected > 0) | (self.zero_weight == 1))
            margin[decided] = 1 - first[decided] / second[decided]
        return Labels(cluster, margin)
