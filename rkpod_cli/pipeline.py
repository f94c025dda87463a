"""Prepare, then solve: the steps that the commands and the Python API share."""

from dataclasses import replace
from typing import Any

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
from rkpod_cli.prepare.screen import Screened
from rkpod_cli.prepare.transform import Transform
from rkpod_cli.results import doubts
from rkpod_cli.results.hierarchy import Hierarchy
from rkpod_cli.results.model import PATH_COLUMNS, Model
from rkpod_cli.results.result import Result
from rkpod_cli.solver import fit as solver
from rkpod_cli.solver.cells import Cells
from rkpod_cli.solver.checks import check_k
from rkpod_cli.solver.labelling import Centers, Labels
from rkpod_cli.solver.search.lambda_grid import given_grid
from rkpod_cli.solver.search.lambda_path import Path

BYTES_PER_CELL = 250  # its name, labels and margin


def fit(
    screened: Screened, preparing: PrepareOptions, solving: SolveOptions, runner: Runner
) -> Result:
    data, screening = screened.data, screened.screening
    recipe, cells = _prepare(screened, preparing, solving, runner)
    found = solver.fit(cells, solving)
    sizes, hierarchy = found.labels.sizes(len(found.centers.values)), Hierarchy.of(found)
    params = _params(found, recipe, solving) | data.choice
    if preparing.excluded:
        params["exclude_genes"] = "|".join(preparing.excluded)
    if screening.prefix:
        params |= {"restrict_to": preparing.restricted_column, "prefix": screening.prefix}
    model = Model(
        params=params,
        recipe=recipe,
        centers=found.centers,
        offset=found.offset,
        detection=found.detection,
        sizes=sizes,
        objective=found.objective,
        path=None if found.path is None else _path_table(found.path, found.search, solving),
        hierarchy=hierarchy,
    )
    doubts.warn_if_poor(found, sizes, solving)
    if hierarchy is not None and solving.k != "auto":
        doubts.warn_if_alike(hierarchy, model.names)
    entries = cells.n_cells * cells.n_genes
    missing = cells.absent.sum() if recipe.zero_weight == 1 else entries - cells.detected.sum()
    return Result(
        model, found.labels, screening.genes[recipe.considered], screening, float(missing / entries)
    )


def select_lambda(
    screened: Screened, preparing: PrepareOptions, solving: SolveOptions, runner: Runner
) -> tuple[Recipe, int, pd.DataFrame]:
    """The recipe, k as given or chosen, and the path."""
    if solving.penalty == "none":
        raise OptionError("--penalty none has no λ to select. Use --penalty group or l0.")
    recipe, cells = _prepare(screened, preparing, solving, runner)
    path, plan = solver.lambda_path(cells, solving)
    if path.clusters[path.chosen] < plan.k:
        warn(f"No λ of the grid keeps {plan.k} clusters. Try smaller values, or a lower -k.")
    return recipe, plan.k, _path_table(path, plan.search.name, solving)


def predict(model: Model, screened: Screened, preprocess: str, runner: Runner) -> Result:
    """Label each cell by its nearest centre, holding one block at a time."""
    data, screening = screened.data, screened.screening
    transform, columns = transform_for(model, data, screened.sample, preprocess)
    centers = model.centers.within(columns >= 0)
    spans = data.spans(runner.parts(data.n_blocks))
    parts = runner.scan("labelling", _label, spans, transform=transform, centers=centers)
    labels = Labels.join(runner.fetch(parts))
    doubts.warn_if_undecided(labels, len(model.sizes))
    # Stored with the result, the model must say which matrix of this input it labelled, and how.
    params = {
        name: value for name, value in model.params.items() if name not in vars(MatrixChoice())
    }
    params |= data.choice | {"predicted_as": preprocess}
    return Result(
        replace(model, params=params),
        labels,
        np.where(columns >= 0, screening.genes[columns], -1),
        screening,
    )


def transform_for(
    model: Model, data: Dataset, sample: Matrix, preprocess: str
) -> tuple[Transform, np.ndarray]:
    """How to prepare an input as the model's was, and its column for each considered gene."""
    columns = match_genes(model.recipe, model.score, data)
    transform = replay(model.recipe, columns, data, sample, preprocess)
    return transform, columns[model.recipe.considered]


def _label(span: Span, transform: Transform, centers: Centers) -> Labels:
    return Labels.join([centers.label(transform.apply(block)) for block in span.blocks()])


def _prepare(
    screened: Screened, preparing: PrepareOptions, solving: SolveOptions, runner: Runner
) -> tuple[Recipe, Cells]:
    data, sample = screened.data, screened.sample
    check_k(solving.k, data.n_cells)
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


def _params(found: solver.Fit, recipe: Recipe, solving: SolveOptions) -> dict[str, Any]:
    """The options as they were settled."""
    params = {name: value for name, value in vars(solving).items() if value is not None}
    fixed = params.pop("lam") != "auto" or solving.penalty == "none"
    rule = "n_genes" if solving.n_genes else "fixed" if fixed else solving.criterion
    params |= {"k": found.k, "k_from": "auto" if solving.k == "auto" else "given"}
    params |= {"search": found.search, "lambda": found.lam, "lambda_from": rule}
    params |= {"grid": solving.grid if isinstance(solving.grid, str) else "given"}
    return params | {
        name: getattr(recipe, name) for name in ("preprocess", "missing", "zero_weight")
    }


def _path_table(path: Path, search: str, solving: SolveOptions) -> pd.DataFrame:
    # The search for types fits its grid around the number of genes that it prefers.
    if search == "objective" or given_grid(solving) is not None:
        doubts.warn_if_at_edge(path)
    chosen = np.arange(len(path.lam)) == path.chosen
    columns = (path.lam, path.genes, path.clusters, path.loss, path.criterion, path.se, chosen)
    return pd.DataFrame(dict(zip(PATH_COLUMNS, columns, strict=True)))
