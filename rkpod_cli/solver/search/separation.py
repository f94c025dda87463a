"""How well two groups of cells are separated, from sums that add up when groups are joined."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from rkpod_cli.compute.jit import kernel
from rkpod_cli.solver.search.graph import membership
from rkpod_cli.solver.search.space import Space

PRIOR_CELLS = 2.0  # a group's variance is blended with that of noise, as if from so many cells
# A gene counts as a marker by the part of its squared difference past this many variances.
CHANCE = 8.0
NO_MARKERS = 0.01
NO_LINKS = 0.05
DISTINCT = 400.0  # for expression data: d′³ × markers × isolation, over ⁴√(cells searched)
FEW_CELLS = 300  # a smaller sample does not lower that bar
SCRAP_CELLS, SCRAP_SHARE = 5, 0.001  # a group below both is never distinct
EVEN_GAP = 12**0.5  # the gap between the halves of a uniform distribution; a Gaussian's is 2.65


@dataclass(frozen=True)
class Pairs:
    """Measures of one group against each of the others. Only `size` depends on their sizes."""

    size: ndarray  # n₁n₂ / (n₁ + n₂)
    gap: ndarray  # d′²: the squared distance of their means, over their variance along it
    isolation: ndarray  # their neighbour links, over those that run between them
    n_cells: int  # in the whole sample: the denser it is, the thinner any border looks
    markers: ndarray | None  # the geometric mean of how much each has on that the other has off
    at_stake: ndarray  # the cells of a rare type that is one of the two; else 0

    @property
    def separation(self) -> ndarray:
        """From 1 up, the two are distinct."""
        if self.markers is None:  # the margin is about two standard errors of the gap
            ratio = self.gap / (EVEN_GAP + 3 / np.sqrt(self.size)) ** 2
        else:
            bar = DISTINCT * max(self.n_cells, FEW_CELLS) ** 0.25
            ratio = self.gap**1.5 * self.markers * self.isolation / bar
        # Among thousands of cells, a few are always alike and odd by chance.
        scrap = self.size < min(SCRAP_SHARE * self.n_cells, SCRAP_CELLS)
        return np.where(scrap, np.minimum(ratio, 0.25), np.maximum(ratio, self.at_stake > 0))

    @property
    def strength(self) -> ndarray:
        """What is lost by joining the two. It grows more slowly than their size."""
        markers = 1.0 if self.markers is None else self.markers
        return (
            np.maximum(self.size, self.at_stake) ** 0.75
            * np.sqrt(self.gap * markers)
            * self.isolation**0.25
        )

    @property
    def t_squared(self) -> ndarray:
        """The square of Student's t between the two, along the line of their means."""
        return self.size * self.gap


class Groups:
    """Sums by group over a sample's cells."""

    def __init__(
        self, space: Space, labels: ndarray, count: int, rare: ndarray | None = None
    ) -> None:
        members, points = membership(labels, count), space.leading
        self.sizes = np.maximum(np.bincount(labels, minlength=count), 1e-9)
        self.rare = np.zeros(count) if rare is None else np.bincount(labels, rare, count)
        self.n_cells = len(labels)
        self.sums = members @ points
        own = np.split(points[members.indices], members.indptr[1:-1])
        self.products = np.array([rows.T @ rows for rows in own])
        self.noise = max(space.noise, 1e-9 * points.var(axis=0).sum()) or 1.0
        self.links = (members @ space.graph @ members.T).toarray()
        self.volume = self.links.sum(axis=1) + NO_LINKS
        self.on = self.seen = self.angles = None
        if space.on is not None:
            self.on = (members @ space.on).toarray()
            self.seen = np.repeat(self.sizes[:, None], self.on.shape[1], axis=1).astype("f4")
            if space.absent is not None:
                self.seen -= (members @ space.absent).toarray()
            self.angles = _angles(self.on, self.seen)

    def join(self, kept: int, gone: int) -> None:
        for table in (self.sizes, self.rare, self.sums, self.products, self.links, self.links.T):
            table[kept] += table[gone]
        self.volume[kept] += self.volume[gone] - NO_LINKS
        if self.on is not None and self.seen is not None and self.angles is not None:
            self.on[kept] += self.on[gone]
            self.seen[kept] += self.seen[gone]
            self.angles[kept] = _angles(self.on[kept], self.seen[kept])

    def against(self, group: int, others: ndarray) -> Pairs:
        sizes, volume = self.sizes, self.volume
        size = sizes[group] * sizes[others] / (sizes[group] + sizes[others])
        inside = volume[group] * volume[others] / (volume[group] + volume[others])
        markers = None
        if self.angles is not None:
            markers = _markers(self.angles, self.seen, group, others)
        gap = _gaps(sizes, self.sums, self.products, self.noise, group, others)
        isolation = inside / (self.links[group, others] + NO_LINKS)
        # A rare type that a draft found is lost whole, however small the group that it joins.
        kept = np.where(2 * self.rare > sizes, sizes, 0)
        at_stake = np.where((kept[group] > 0) != (kept[others] > 0), kept[group] + kept[others], 0)
        return Pairs(size, gap, isolation, self.n_cells, markers, at_stake)


def _angles(on: ndarray, seen: ndarray) -> ndarray:
    """arcsin √rate, whose variance is 1 / 4n at any rate."""
    return np.arcsin(np.sqrt(np.minimum(on / np.maximum(seen, 1), 1)))


@kernel("contract", "reassoc")
def _gaps(
    sizes: ndarray, sums: ndarray, products: ndarray, noise: float, group: int, others: ndarray
) -> ndarray:
    """d′², with the distance that sampling alone would put between the means taken off."""
    q = sums.shape[1]
    gaps, step = np.empty(len(others)), np.empty(q)
    for at, other in enumerate(others):
        distance, by_chance, along = 0.0, 0.0, 0.0
        for i in range(q):
            step[i] = sums[group, i] / sizes[group] - sums[other, i] / sizes[other]
            distance += step[i] ** 2
        for g in (group, other):
            squares, total, spread = 0.0, 0.0, 0.0
            for i in range(q):
                for j in range(q):
                    squares += step[i] * products[g, i, j] * step[j]
                total += step[i] * sums[g, i]
                spread += products[g, i, i] - sums[g, i] ** 2 / sizes[g]
            freedom = max(sizes[g] - 1, 0.0) + PRIOR_CELLS
            prior = PRIOR_CELLS * noise
            along += (max(squares - total**2 / sizes[g], 0.0) + prior * distance / q) / freedom / 2
            by_chance += (spread + prior) / freedom / sizes[g]
        gaps[at] = max(distance - by_chance, 1e-3 * distance) ** 2 / along if along > 0 else 0.0
    return gaps


@kernel("contract", "reassoc", "nnan")
def _markers(angles: ndarray, seen: ndarray, group: int, others: ndarray) -> ndarray:
    """Two types each have genes that the other lacks. Depth, damage, division and doublets
    raise genes on one side only, so the geometric mean of the two sides stays low.
    """
    found, zero, chance = np.empty(len(others)), np.float32(0.0), np.float32(CHANCE / 4)
    few = np.float32(1e-6)
    for at, other in enumerate(others):
        up, down = zero, zero
        for j in range(angles.shape[1]):
            step = angles[group, j] - angles[other, j]
            noise = chance / (seen[group, j] + few) + chance / (seen[other, j] + few)
            excess = max(step * step - noise, zero)
            up += excess if step > zero else zero
            down += excess if step < zero else zero
        found[at] = np.sqrt((up + NO_MARKERS) * (down + NO_MARKERS))
    return found
