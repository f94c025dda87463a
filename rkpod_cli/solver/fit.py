"""A whole fit: search starts and λ on a sample, finish on all cells, label them."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from numpy import ndarray
from threadpoolctl import threadpool_limits

from rkpod_cli.compute.memory import require_memory
from rkpod_cli.data.matrix import Matrix
from rkpod_cli.errors import RkpodError
from rkpod_cli.options import SolveOptions
from rkpod_cli.solver.cells import Cells
from rkpod_cli.solver.descent.direct import BATCH_WIDTH, Start, descend
from rkpod_cli.solver.descent.refit import soft_refit
from rkpod_cli.solver.labelling import Centers, Labels
from rkpod_cli.solver.search.best_run import RANDOM_STARTS, Search
from rkpod_cli.solver.search.lambda_grid import POINTS, lambda_for_genes
from rkpod_cli.solver.search.lambda_path import Path, select

SEARCH_CELLS, SEARCH_CELLS_PER_CLUSTER = 5000, 200


@dataclass(frozen=True)
class Fit:
    """Clusters are numbered by falling size; any that ended empty are left out."""

    labels: Labels
    centers: Centers
    offset: ndarray
    detection: ndarray  # clusters × genes: the share of cells with a non-zero value
    lam: float
    objective: float
    n_iter: int
    converged: bool
    path: Path | None


def fit(cells: Cells, options: SolveOptions) -> Fit:
    """Cluster the cells. With λ given or chosen, the result is the same."""
    # BLAS rounds differently on different thread counts; our own threads do the work instead.
    with threadpool_limits(1, "blas"):
        search, rng = _begin(cells, options)
        path = None
        if options.penalty == "none":
            lam = 0.0
        elif options.n_genes is not None:
            lam = lambda_for_genes(search, options.n_genes)
        elif options.lam == "auto":
            path = select(search, rng)
            lam = path.choice
        else:
            lam = float(options.lam)
        run = search.at_refilled(lam)
        if search.cells.n_cells < cells.n_cells:
            shift = (search.cells.baseline.offset - cells.baseline.offset) * run.selected
            start = Start(mu=run.mu + shift)
            (run,) = descend(cells, options.k, [start], search.penalty(lam), options.max_iter)
        mu = soft_refit(cells, run, options.max_iter) if options.refit else run.mu
        centers, labels, detection = _label(cells, mu, run.labels)
    offset = cells.baseline.offset
    return Fit(
        labels, centers, offset, detection, lam, run.objective, run.n_iter, run.converged, path
    )


def lambda_path(cells: Cells, options: SolveOptions) -> Path:
    """The path that `fit` would choose its λ from."""
    with threadpool_limits(1, "blas"):
        return select(*_begin(cells, options))


def check_k(k: int, n_cells: int) -> None:
    if k > n_cells:
        raise RkpodError(
            f"-k {k} asks for more clusters than there are cells ({n_cells}). Lower -k."
        )


def _begin(cells: Cells, options: SolveOptions) -> tuple[Search, np.random.Generator]:
    n = cells.n_cells
    size = min(n, max(SEARCH_CELLS, SEARCH_CELLS_PER_CLUSTER * options.k))
    if options.solver != "direct":
        size = n
    _check(cells, options, size)
    for_sample, for_starts, for_selection = np.random.default_rng(options.seed).spawn(3)
    sample = cells.sample(np.sort(for_sample.choice(n, size, replace=False)))
    return Search(sample, options, for_starts, cells.runner), for_selection


def _check(cells: Cells, options: SolveOptions, size: int) -> None:
    n, p, k, threads = cells.n_cells, cells.n_genes, options.k, cells.runner.threads
    check_k(k, n)
    if options.resample == "split" and n < 3 * k:
        raise RkpodError(
            f"A third of {n} cells cannot hold {k} clusters. Use --resample bootstrap."
        )
    if not cells.mass.any():
        raise RkpodError("Every value is missing, so there is nothing to cluster. Check the input.")
    if options.solver != "direct":
        fix = "Use --solver direct, which never makes the matrix dense."
        require_memory(48.0 * n * p * threads, f"--solver {options.solver}", fix)
    starts = (options.n_init or RANDOM_STARTS) if options.init in ("impt", "comp") else 20
    kept = 3 * options.repeats * POINTS if options.lam == "auto" else 0
    centers = 2 * len(cells.blocks) + kept + threads * (2 * starts + 4 * max(BATCH_WIDTH // k, 1))
    entries = (cells.detected + cells.absent).sum() * size / n
    fix = "Lower -k or --top-genes, or ask for more memory."
    require_memory(
        8.0 * k * p * centers + 40 * entries, f"Fitting {k} clusters on {p:,} genes", fix
    )


def _label(cells: Cells, mu: ndarray, hard: ndarray) -> tuple[Centers, Labels, ndarray]:
    """A last assignment, so that labels match centres, with the clusters in their final order."""
    runner = cells.runner
    used, first, sizes = np.unique(hard, return_index=True, return_counts=True)
    order = used[np.lexsort((first, -sizes))]
    while True:
        centers = Centers.of(cells, mu).take(order)
        parts = runner.map(_label_block, cells.blocks, centers=centers)
        labels = Labels.join(runner.fetch(runner.map(itemgetter(0), parts)))
        sizes = labels.sizes(len(order))
        if sizes.all() and (np.diff(sizes) <= 0).all():
            return centers, labels, runner.total(parts, itemgetter(1)) / sizes[:, None]
        # Tied cells go to the earlier cluster, so a new order can move them to a larger one.
        order = order[np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]]


def _label_block(block: Matrix, centers: Centers) -> tuple[Labels, ndarray]:
    labels = centers.label(block)
    places = np.repeat(labels.cluster.astype(np.int64) * block.n_genes, np.diff(block.indptr))
    places += block.indices
    detected = np.bincount(places[~np.isnan(block.values)], minlength=centers.values.size)
    return labels, detected.reshape(centers.values.shape)
