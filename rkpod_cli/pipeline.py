"""Prepare, then solve: the steps that the commands and the Python API share."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rkpod_cli.compute.memory import require_memory
from rkpod_cli.compute.runner import Runner
from rkpod_cli.data.dataset import Dataset, Span
from rkpod_cli.data.matrix import Matrix
from rkpod_cli.data.matrix_choice import MatrixChoice
from rkpod_cli.errors import OptionError, warn
from rkpod_cli.options import PrepareOptions, SolveOptions
from rkpod_cli.prepare.recipe import Recipe, learn
from rkpod_cli.prepare.replay import match_genes, replay
from rkpod_cli.prepare.sample import read_sample
from rkpod_cli.prepare.transform import Transform
from rkpod_cli.results.model import PATH_COLUMNS, Model
from rkpod_cli.results.result import Result
from rkpod_cli.solver import fit as solver
from rkpod_cli.solver.cells import Cells
from rkpod_cli.solver.labelling import Centers, Labels
from rkpod_cli.solver.search.lambda_path import Path

BYTES_PER_CELL = 250  # its name, labels and margin


def fit(data: Dataset, preparing: PrepareOptions, solving: SolveOptions, runner: Runner) -> Result:
    recipe, cells = _prepare(data, preparing, solving, runner)
    found = solver.fit(cells, solving)
    path = None if found.path is None else _path_table(found.path)
    sizes = found.labels.sizes(len(found.centers.values))
    _warn_if_poor(found, sizes, solving)
    params = {name: value for name, value in vars(solving).items() if value is not None}
    rule = (
        "fixed" if params.pop("lam") != "auto" or solving.penalty == "none" else solving.criterion
    )
    params |= {"lambda": found.lam, "lambda_from": "n_genes" if solving.n_genes else rule}
    params |= {"grid": solving.grid if isinstance(solving.grid, str) else "given"}
    params |= {name: getattr(recipe, name) for name in ("preprocess", "missing", "zero_weight")}
    params |= data.choice
    model = Model(
        params, recipe, found.centers, found.offset, found.detection, sizes, found.objective, path
    )
    entries = cells.n_cells * cells.n_genes
    missing = cells.absent.sum() if recipe.zero_weight == 1 else entries - cells.detected.sum()
    return Result(model, found.labels, recipe.considered, float(missing / entries))


def select_lambda(
    data: Dataset, preparing: PrepareOptions, solving: SolveOptions, runner: Runner
) -> tuple[Recipe, pd.DataFrame]:
    if solving.penalty == "none":
        raise OptionError("--penalty none has no λ to select. Use --penalty group or l0.")
    recipe, cells = _prepare(data, preparing, solving, runner)
    path = solver.lambda_path(cells, solving)
    if path.clusters[path.chosen] < solving.k:
        warn(f"No λ of the grid keeps {solving.k} clusters. Try smaller values, or a lower -k.")
    return recipe, _path_table(path)


def predict(model: Model, data: Dataset, preprocess: str, runner: Runner) -> Result:
    """Label each cell by its nearest centre, holding one block at a time."""
    transform, columns = transform_for(model, data, preprocess)
    centers = model.centers.within(columns >= 0)
    spans = data.spans(runner.parts(data.n_blocks))
    parts = runner.scan("labelling", _label, spans, transform=transform, centers=centers)
    labels = Labels.join(runner.fetch(parts))
    _warn_if_undecided(labels, len(model.sizes))
    # Stored with the result, the model must say which matrix of this input it labelled, and how.
    params = {
        name: value for name, value in model.params.items() if name not in vars(MatrixChoice())
    }
    params |= data.choice | {"predicted_as": preprocess}
    return Result(replace(model, params=params), labels, columns)


def transform_for(model: Model, data: Dataset, preprocess: str) -> tuple[Transform, np.ndarray]:
    """How to prepare an input as the model's was, and its column for each considered gene."""
    columns = match_genes(model.recipe, model.score, data)
    first = next(data.spans(1)[0].blocks())
    transform = replay(model.recipe, columns, data, first, preprocess)
    return transform, columns[model.recipe.considered]


def _label(span: Span, transform: Transform, centers: Centers) -> Labels:
    return Labels.join([centers.label(transform.apply(block)) for block in span.blocks()])


def _prepare(
    data: Dataset, preparing: PrepareOptions, solving: SolveOptions, runner: Runner
) -> tuple[Recipe, Cells]:
    solver.check_k(solving.k, data.n_cells)
    sample = read_sample(data, runner)
    recipe = learn(sample, data, preparing)
    transform = recipe.own_transform()
    sample = transform.apply(sample)
    blocks: list[Matrix] = [sample]
    if runner.remote or sample.n_cells < data.n_cells:
        held = 0 if runner.remote else 8 * len(sample.values) / sample.n_cells
        fix = "Lower --top-genes, ask for more memory, or spread the cells with --scheduler."
        require_memory(
            (held + BYTES_PER_CELL) * data.n_cells, f"Holding {data.n_cells:,} cells", fix
        )
        blocks = runner.scan("preparing", transform.read, data.spans(runner.parts(data.n_blocks)))
    return recipe, Cells.of(blocks, runner, recipe.zero_weight, solving.center)


def _path_table(path: Path) -> pd.DataFrame:
    last = len(path.lam) - 1
    if last and path.chosen in (0, last):
        beyond = "smaller" if path.chosen else "larger"
        warn(
            f"The chosen λ ({path.choice:.4g}) is at the edge of the grid, so a {beyond} one may "
            "be better. Give other values with --grid."
        )
    chosen = np.arange(len(path.lam)) == path.chosen
    columns = (path.lam, path.genes, path.clusters, path.loss, path.criterion, path.se, chosen)
    return pd.DataFrame(dict(zip(PATH_COLUMNS, columns, strict=True)))


def _warn_if_poor(found: solver.Fit, sizes: np.ndarray, options: SolveOptions) -> None:
    selected = int(found.centers.selected.sum())
    fix = "Lower --lambda, ask for more with --n-genes, or lower -k."
    if options.penalty == "none" or found.path is not None:
        fix = "The data may not hold so many distinct groups: lower -k."
    if options.k > 1 and not selected:
        warn(f"No gene was selected, so all cells are in one cluster. {fix}")
    elif len(sizes) < options.k:
        warn(f"Only {len(sizes)} of {options.k} clusters have cells. {fix}")
    elif options.n_genes and abs(selected - options.n_genes) > max(options.n_genes // 4, 1):
        warn(f"--n-genes asked for {options.n_genes}; the nearest that any λ gave was {selected}.")
    if singletons := np.count_nonzero(sizes == 1):
        warn(
            f"{singletons} of the clusters hold a single cell. Remove outlying cells, or lower -k."
        )
    if not found.converged:
        warn(f"The labels were still changing after {found.n_iter} iterations. Raise --max-iter.")
    _warn_if_undecided(found.labels, len(sizes))


def _warn_if_undecided(labels: Labels, n_clusters: int) -> None:
    if n_clusters > 1 and (count := np.count_nonzero(labels.margin == 0)):
        warn(
            f"{count:,} of {len(labels.margin):,} cells are undecided: "
            "nothing observed in the selected "
            "genes tells their clusters apart. They have a label, and a margin of 0."
        )
