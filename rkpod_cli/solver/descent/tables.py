"""Labels and the per-cluster tables that follow from them, for several runs at once."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from numpy import ndarray

from rkpod_cli.compute.jit import kernel
from rkpod_cli.solver import kernels
from rkpod_cli.solver.cells import Cells, Frame
from rkpod_cli.data.matrix import Matrix

VECTOR = 16  # float32 lanes: a table padded to a multiple of this leaves no scalar remainder


@dataclass(frozen=True)
class Tables:
    """All that the centre step needs from the cells. Tables of different blocks add up."""

    sums: ndarray  # runs × k × genes × 2; see kernels.move
    sizes: ndarray  # runs × k
    moved: ndarray  # runs: the cells that changed cluster in the last step

    @classmethod
    def empty(cls, runs: int, k: int, n_genes: int) -> "Tables":
        return cls(np.zeros((runs, k, n_genes, 2)), np.zeros((runs, k)), np.zeros(runs, np.int64))

    def __add__(self, other: "Tables") -> "Tables":
        return Tables(self.sums + other.sums, self.sizes + other.sizes, self.moved + other.moved)

    def moments(self, frame: Frame) -> tuple[ndarray, ndarray]:
        """S = Σ a (x - m) and N = Σ a, each runs × k × genes."""
        mass = self.sums[..., 1] + self.sizes[..., None] * frame.zero_weight
        return self.sums[..., 0] - mass * frame.offset, mass


@dataclass(frozen=True)
class State:
    """One block's labels, runs × cells, and its share of the tables."""

    labels: ndarray
    tables: Tables


class Partition:
    """The cells' current clusters in each run. Labels stay with their blocks."""

    def __init__(self, cells: Cells, runs: int, k: int) -> None:
        self.cells = cells
        self._states = cells.runner.map(_unassigned, cells.blocks, runs=runs, k=k)

    def set_labels(self, labels: ndarray) -> Tables:
        """Put the cells of a sample in the given clusters."""
        (state,) = self._states
        live = np.arange(len(labels))
        return _move(state, self.cells.matrix, self.cells.frame, live, labels).tables

    def assign(self, mu: ndarray, live: ndarray) -> Tables:
        """Move each cell to its nearest centre in the live runs; `mu` is runs × k × genes."""
        cells, frame = self.cells, self.cells.frame
        packed = pack(mu, live, frame.zero_weight, frame.offset, frame.scale)
        self._states = cells.runner.update(
            _assign, self._states, cells.blocks, frame=frame, live=live, packed=packed
        )
        return cells.runner.total(self._states, attrgetter("tables"))

    def labels(self) -> ndarray:
        """Runs × cells, brought here."""
        runner = self.cells.runner
        return np.hstack(runner.fetch(runner.map(attrgetter("labels"), self._states)))


def _unassigned(block: Matrix, runs: int, k: int) -> State:
    return State(np.full((runs, block.n_cells), -1, np.int32), Tables.empty(runs, k, block.n_genes))


def _assign(state: State, block: Matrix, frame: Frame, live: ndarray, packed: Any) -> State:
    k = state.tables.sizes.shape[1]
    target = kernels.nearest(*block.arrays, *packed, k, state.labels[live])
    return _move(state, block, frame, live, target)


def _move(state: State, block: Matrix, frame: Frame, live: ndarray, target: ndarray) -> State:
    tables = state.tables
    change = (live, np.ascontiguousarray(target, np.int32), state.labels)
    totals = (tables.sums, tables.sizes, tables.moved)
    kernels.move(*block.arrays, frame.zero_weight, frame.snap, *change, *totals)
    return state


@kernel()
def pack(
    mu: ndarray, live: ndarray, zero_weight: ndarray, offset: ndarray, scale: float
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Lay the live runs' centres out as `kernels.nearest` reads them, all times `scale`.

    Costs are measured from that of μ = 0, so a gene that no run selects drops out.
    """
    runs, (_, k, p) = len(live), mu.shape
    used = np.zeros(p, np.bool_)
    for run in live:
        for cluster in range(k):
            for j in range(p):
                used[j] |= mu[run, cluster, j] != 0.0
    genes, count = np.empty(p, np.uint32), 0
    slot, terms = np.full(2 * p, -1, np.int32), np.zeros((2 * p, 4), np.float32)
    for j in range(p):
        if used[j]:
            alpha, mean = zero_weight[j], np.float32(offset[j])
            slot[2 * j], slot[2 * j + 1] = count, count if alpha > 0.0 else -1
            terms[2 * j, 0], terms[2 * j + 1, 0] = 1.0 - alpha, -alpha
            terms[2 * j, 1] = -2.0 * scale * (alpha * offset[j] + (mean - offset[j]))
            terms[2 * j + 1, 1] = -2.0 * scale * alpha * offset[j]
            terms[2 * j, 2], terms[2 * j, 3] = mean, -2.0 * scale
            genes[count] = j
            count += 1
    width = -(-runs * k // VECTOR) * VECTOR
    table, base = np.zeros((max(count, 1), width), np.float32), np.zeros(width, np.float32)
    for cluster in range(k):
        for r in range(runs):
            center, column, zero_cost = mu[live[r], cluster], np.uint64(cluster * runs + r), 0.0
            for s in range(count):
                value = scale * center[genes[s]]
                table[s, column] = value
                zero_cost += zero_weight[genes[s]] * value * (value + 2 * scale * offset[genes[s]])
            base[column] = zero_cost
    return slot, terms, table, base
