"""The search for cell types: cut a sample into pieces, and join them while they are alike."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray

from rkpod_cli import metrics
from rkpod_cli.options import MAX_K
from rkpod_cli.solver.cells import Cells
from rkpod_cli.solver.search.borders import with_straight_borders
from rkpod_cli.solver.search.pieces import cut_into_pieces
from rkpod_cli.solver.search.rare import overlooked_cells
from rkpod_cli.solver.search.space import Space, depth_for
from rkpod_cli.solver.search.tree import Tree

SEARCH_CELLS, SEARCH_CELLS_PER_CLUSTER, MOST_CELLS = 5000, 200, 20_000
TREES = 3
DEEPER = 1.2  # a chosen k that calls for so many more components is searched for again
RESOLUTION, FINER, REFINEMENTS = 2.0, 1.5, 12
PIECES_PER_CLUSTER, CELLS_PER_PIECE = 1.5, 6


@dataclass(frozen=True)
class Types:
    """The clusters of a sample."""

    rows: ndarray  # the sample's positions among all cells
    sample: Cells
    space: Space
    tree: Tree  # over the pieces
    k: int
    labels: ndarray  # by cell of the sample


def find_types(cells: Cells, k: int | None, rng: np.random.Generator) -> Types:
    """k clusters; or with k None, as many as are distinct."""
    n, size = cells.n_cells, sample_size(cells.n_cells, k or 1)
    if size == n:
        types = _search(cells, np.arange(n), k, depth_for(k or 1), rng)
        deeper = depth_for(types.k) > DEEPER * depth_for(k or 1)
        return _search(cells, types.rows, k, depth_for(types.k), rng) if deeper else types
    rows = np.sort(rng.choice(n, size, replace=False))
    first = _search(cells, rows, None, depth_for(k or 1), rng, trees=1)
    more = overlooked_cells(cells, first.sample, first.labels, rows, rng)
    return _search(cells, np.union1d(rows, more), k, depth_for(k or first.k), rng)


def sample_size(n_cells: int, k: int) -> int:
    size = int(np.clip(SEARCH_CELLS_PER_CLUSTER * k, SEARCH_CELLS, MOST_CELLS))
    # A sample of most cells would save less than its second search costs.
    return n_cells if n_cells <= 1.5 * size else size


def _search(
    cells: Cells,
    rows: ndarray,
    k: int | None,
    depth: int,
    rng: np.random.Generator,
    trees: int = TREES,
) -> Types:
    sample = cells.sample(rows)
    space = Space.of(sample, cells.is_expression, depth, rng, cells.runner)
    tried = list(cells.runner.stream(partial(_one_tree, space, k), rng.spawn(trees)))
    # A border can fall either way by chance: keep the tree whose clusters the others repeat best.
    support = [
        sum(
            metrics.f1_table(own, other).max(axis=side).mean()
            for *_, other in tried
            for side in (0, 1)
        )
        for *_, own in tried
    ]
    return Types(rows, sample, space, *tried[int(np.argmax(support))])


def _one_tree(space: Space, k: int | None, rng: np.random.Generator) -> tuple[Tree, int, ndarray]:
    resolution, most = RESOLUTION, len(space.scores) / CELLS_PER_PIECE
    for _ in range(REFINEMENTS):
        pieces = cut_into_pieces(space, resolution, k or 1, rng)
        tree = Tree.grow(space, pieces, int(pieces.max()) + 1)
        chosen = k or min(tree.n_distinct, MAX_K)
        if tree.n_groups >= min(PIECES_PER_CLUSTER * chosen, most):
            break
        resolution *= FINER
    if space.on is None:
        return with_straight_borders(space, tree, pieces, k)
    return tree, chosen, tree.cut(chosen)[pieces]
