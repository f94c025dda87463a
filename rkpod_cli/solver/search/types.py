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
from rkpod_cli.solver.search.rare import Sample, enriched
from rkpod_cli.solver.search.space import Space, depth_for
from rkpod_cli.solver.search.tree import Tree

SEARCH_CELLS, SEARCH_CELLS_PER_CLUSTER, MOST_CELLS = 5000, 200, 20_000
FIRST_DRAFT, SECOND_DRAFT = 0.3, 0.5  # of the sample's size
TREES = 3
DEEPER = 1.2  # a chosen k that calls for so many more components is searched for again
RESOLUTION, FINER, REFINEMENTS = 2.0, 1.5, 12
PIECES_PER_CLUSTER, CELLS_PER_PIECE = 1.5, 6

Cut = tuple[Tree, int, ndarray]  # a tree, a number of clusters, and each cell's cluster


@dataclass(frozen=True)
class Types:
    """The clusters of a sample."""

    sample: Sample
    space: Space
    tree: Tree  # over the pieces
    k: int
    labels: ndarray  # by cell of the sample


def find_types(cells: Cells, k: int | None, rng: np.random.Generator) -> Types:
    """k clusters; or with k None, as many as are distinct."""
    size, expression = sample_size(cells.n_cells, k or 1), cells.is_expression

    def search(sample: Sample, k: int | None, likely: int, trees: int) -> Types:
        space = Space.of(sample.cells, expression, depth_for(likely), rng, cells.runner)
        tried = cells.runner.stream(partial(_one_tree, space, sample, k), rng.spawn(trees))
        return Types(sample, space, *_most_typical(list(tried)))

    if size == cells.n_cells:
        types = search(Sample.at_random(cells, size, rng), k, k or 1, TREES)
        deeper = depth_for(types.k) > DEEPER * depth_for(k or 1)
        return search(types.sample, k, types.k, TREES) if deeper else types
    # The first draft shows which cells fit nowhere, and the second which of those form types.
    draft = search(Sample.at_random(cells, int(FIRST_DRAFT * size), rng), None, k or 1, 1)
    sample = enriched(cells, draft.sample, draft.labels, int(SECOND_DRAFT * size), True, rng)
    draft = search(sample, None, max(k or 1, 2 * draft.k), 1)
    sample = enriched(cells, draft.sample, draft.labels, size, False, rng)
    return search(sample, k, k or draft.k, TREES)


def sample_size(n_cells: int, k: int) -> int:
    size = int(np.clip(SEARCH_CELLS_PER_CLUSTER * k, SEARCH_CELLS, MOST_CELLS))
    # A sample of most cells would save less than its drafts cost.
    return n_cells if n_cells <= 1.5 * size else size


def _most_typical(tried: list[Cut]) -> Cut:
    """A border can fall either way by chance: keep the cut that the others repeat best."""

    def support(cut: Cut) -> float:
        tables = [metrics.f1_table(cut[-1], other[-1]) for other in tried]
        return sum(table.max(axis=0).mean() + table.max(axis=1).mean() for table in tables)

    return max(tried, key=support)


def _one_tree(space: Space, sample: Sample, k: int | None, rng: np.random.Generator) -> Cut:
    resolution, most = RESOLUTION, len(space.scores) / CELLS_PER_PIECE
    for _ in range(REFINEMENTS):
        pieces = cut_into_pieces(space, resolution, k or 1, sample.drafted, rng)
        tree = Tree.grow(space, pieces, int(pieces.max()) + 1, sample.rare)
        chosen = k or min(tree.n_distinct, MAX_K)
        if tree.n_groups >= min(PIECES_PER_CLUSTER * chosen, most):
            break
        resolution *= FINER
    if space.on is None:
        return with_straight_borders(space, tree, pieces, k)
    return tree, chosen, tree.cut(chosen)[pieces]
