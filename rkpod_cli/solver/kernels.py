"""The loops over stored entries. Zeros are never visited.

Each takes a block's `Matrix.arrays` first. `zero_weight` and `offset` have one value a gene.

Sums over cells are exact: `(x + snap) - snap` rounds each term to a grid on which float64 holds
any partial sum. So tables do not drift as cells move, and do not depend on how the cells are
split between blocks, threads or machines.
"""

import numpy as np
from numpy import ndarray

from rkpod_cli.compute.jit import kernel

UNROLL = 4


@kernel()
def census(
    indptr: ndarray, indices: ndarray, values: ndarray, offset: ndarray, snap: float
) -> ndarray:
    """By gene: non-zero entries, NaN entries, their sum, and their squares about the offset."""
    out = np.zeros((len(offset), 4))
    for e in range(indptr[0], indptr[-1]):
        j, x = indices[e], np.float64(values[e])
        if x == x:
            out[j, 0] += 1.0
            out[j, 2] += (x + snap) - snap
            out[j, 3] += (x - offset[j]) ** 2
        else:
            out[j, 1] += 1.0
    return out


@kernel("contract")
def nearest(
    indptr: ndarray,
    indices: ndarray,
    values: ndarray,
    slot: ndarray,
    terms: ndarray,
    table: ndarray,
    base: ndarray,
    k: int,
    current: ndarray,
) -> ndarray:
    """Each cell's nearest centre, for several runs side by side. Ties keep the current label.

    `table[s, l * runs + r]` is centre l of run r at a selected gene, in float32, and `base` is
    the cost of an all-zero cell. An entry at gene j has the kind 2j, or 2j + 1 if it is NaN.
    `slot[kind]` is its row s, or -1 if it changes no cost. With (a, b, m, g) = `terms[kind]`,
    it adds c (a c + b + g (x - m)) to the cost of a centre c.
    """
    runs, n = current.shape
    width = table.shape[1]
    labels = np.empty_like(current)
    cost = np.empty(width, np.float32)
    lowest, winner = np.empty(runs, np.float32), np.empty(runs, np.int32)
    room = len(slot) // 2 + UNROLL
    kinds, kept = np.empty(room, np.uint32), np.empty(room, np.float32)
    row = np.empty(room, np.uint32)
    square, linear = np.empty(room, np.float32), np.empty(room, np.float32)
    weighted = 0  # selected genes at which a zero counts
    for j in range(len(slot) // 2):
        weighted += slot[2 * j + 1] >= 0
    for i in range(n):
        # Compact the cell to the selected genes, without a branch to mispredict.
        end = np.uint64(0)
        for e in range(indptr[i], indptr[i + 1]):
            x = values[e]
            kind = np.uint32(2 * indices[e] + (x != x))
            kinds[end], kept[end] = kind, x
            end += np.uint64(slot[kind] >= 0)
        count, absent = np.int64(end), 0
        for t in range(count):
            kind = kinds[t]
            absent += kind % 2
            residual = kept[t] - terms[kind, 2] if kind % 2 == 0 else np.float32(0.0)
            row[t], square[t] = slot[kind], terms[kind, 0]
            linear[t] = terms[kind, 1] + terms[kind, 3] * residual
        if absent == count == weighted:  # all is NaN: an exact tie, which rounding would break
            for r in range(runs):
                labels[r, i] = max(current[r, i], 0)
            continue
        for t in range(count, count + UNROLL):
            row[np.uint64(t)], square[np.uint64(t)], linear[np.uint64(t)] = 0, 0.0, 0.0

        # Four entries a sweep, so that the costs are loaded and stored a quarter as often.
        for w in range(width):
            cost[w] = base[w]
        for sweep in range((count + UNROLL - 1) // UNROLL):
            t = UNROLL * sweep
            r0, r1, r2, r3 = row[t], row[t + 1], row[t + 2], row[t + 3]
            a0, a1, a2, a3 = square[t], square[t + 1], square[t + 2], square[t + 3]
            b0, b1, b2, b3 = linear[t], linear[t + 1], linear[t + 2], linear[t + 3]
            for w in range(width):
                c0, c1, c2, c3 = table[r0, w], table[r1, w], table[r2, w], table[r3, w]
                total = cost[w] + c0 * (a0 * c0 + b0)
                total += c1 * (a1 * c1 + b1)
                total += c2 * (a2 * c2 + b2)
                cost[w] = total + c3 * (a3 * c3 + b3)

        for r in range(runs):
            winner[r] = max(current[r, i], 0)
            lowest[r] = cost[np.uint64(winner[r] * runs + r)]
        for cluster in range(k):
            for r in range(runs):
                value = cost[np.uint64(cluster * runs + r)]
                winner[r] = cluster if value < lowest[r] else winner[r]
                lowest[r] = min(value, lowest[r])
        for r in range(runs):
            labels[r, i] = winner[r]
    return labels


@kernel()
def move(
    indptr: ndarray,
    indices: ndarray,
    values: ndarray,
    zero_weight: ndarray,
    snap: float,
    live: ndarray,
    target: ndarray,
    labels: ndarray,
    sums: ndarray,
    sizes: ndarray,
    moved: ndarray,
) -> None:
    """Give run `live[r]` the labels `target[r]`, updating its tables for the cells that moved.

    `sums[run, l, j]` is the sum of x, and of (weight - zero weight), over stored entries.
    A label of -1 is a cell that is in no table yet.
    """
    bits = values.view(np.uint32)
    for r in range(len(live)):
        run = np.uint32(live[r])
        moved[run] = 0
        for i in range(labels.shape[1]):
            old, new = labels[run, i], target[r, i]
            if old == new:
                continue
            labels[run, i] = new
            moved[run] += 1
            sizes[run, new] += 1.0
            if old >= 0:
                sizes[run, old] -= 1.0
            joined, left = np.uint32(new), np.uint32(max(old, 0))
            for e in range(indptr[i], indptr[i + 1]):
                j, seen = indices[e], values[e] == values[e]
                # NaN becomes 0 by its bits: a branch here would be mispredicted at every NaN.
                x = np.uint32(bits[e] * seen).view(np.float32)
                value, weight = (x + snap) - snap, seen - zero_weight[j]
                sums[run, joined, j, 0] += value
                sums[run, joined, j, 1] += weight
                if old >= 0:
                    sums[run, left, j, 0] -= value
                    sums[run, left, j, 1] -= weight


@kernel()
def distances(
    indptr: ndarray,
    indices: ndarray,
    values: ndarray,
    zero_weight: float,
    slot: ndarray,
    centers: ndarray,
) -> tuple[ndarray, ndarray]:
    """Weighted squared distances in float64, and each cell's count of non-zero observed genes.

    `centers[slot[j]]` holds the centres at gene j, offset included; other genes have slot -1.
    A cell's result depends on no other cell.
    """
    n, (p, k) = len(indptr) - 1, centers.shape
    out, detected = np.zeros((n, k)), np.zeros(n, np.int64)
    everywhere, stored = np.zeros(k), np.empty(k)
    for s in range(p):
        for cluster in range(k):
            everywhere[cluster] += centers[s, cluster] ** 2
    for i in range(n):
        stored[:] = 0.0
        count = 0
        for e in range(indptr[i], indptr[i + 1]):
            s, x = slot[indices[e]], np.float64(values[e])
            if s < 0:
                continue
            count += 1
            detected[i] += x == x
            for cluster in range(k):
                stored[cluster] += centers[s, cluster] ** 2
                out[i, cluster] += (x - centers[s, cluster]) ** 2 if x == x else 0.0
        if count < p:  # the cell has zeros; otherwise the difference is only rounding
            for cluster in range(k):
                out[i, cluster] += zero_weight * max(everywhere[cluster] - stored[cluster], 0.0)
    return out, detected


@kernel()
def soft_sums(
    indptr: ndarray,
    indices: ndarray,
    values: ndarray,
    zero_weight: ndarray,
    snap: float,
    slot: ndarray,
    shares: ndarray,
    sums: ndarray,
) -> None:
    """Add each cell to the `sums` of `move` in its given shares, at genes that have a slot."""
    count_snap = 2.0**32
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            j, x = indices[e], np.float64(values[e])
            if slot[j] < 0:
                continue
            weight = (1.0 if x == x else 0.0) - zero_weight[j]
            for cluster in range(shares.shape[1]):
                share = shares[i, cluster]
                sums[cluster, j, 0] += (share * x + snap) - snap if x == x else 0.0
                sums[cluster, j, 1] += (share * weight + count_snap) - count_snap
