"""Fits a stored recipe to a new input: matches its genes, and checks or converts its scale."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from rkpod_cli.data.dataset import Dataset
from rkpod_cli.data.matrix import Matrix
from rkpod_cli.errors import RkpodError, listed, warn
from rkpod_cli.prepare.detect import LOG_CEILING, Survey, common_total
from rkpod_cli.prepare.recipe import Recipe
from rkpod_cli.prepare.transform import Transform

LEAST_OVERLAP, GOOD_OVERLAP = 0.2, 0.8
SCALE_SLACK = 4.0


def match_names(wanted: ndarray, offered: ndarray) -> ndarray:
    """Each wanted name's position among the offered, or -1. Repeats pair off in order."""

    def numbered(names: ndarray) -> pd.MultiIndex:
        series = pd.Series(names, dtype=object)
        return pd.MultiIndex.from_arrays([series, series.groupby(series).cumcount()])

    return numbered(offered).get_indexer(numbered(wanted))


def match_genes(recipe: Recipe, score: ndarray, data: Dataset) -> ndarray:
    """The input's column for each of the recipe's genes; refuses too little overlap."""
    columns = match_names(recipe.genes, data.genes)
    if len(recipe.genes) != len(data.genes) and _unnamed(recipe.genes) and _unnamed(data.genes):
        warn(
            f"The model has {len(recipe.genes)} genes and the input {len(data.genes)}, and neither "
            "names them, so they are matched by position. Give both a header of gene names."
        )
    found = columns[recipe.considered] >= 0
    weight = score if score.any() else np.ones(len(score))
    overlap = weight[found].sum() / weight.sum()
    report = (
        f"The input has {np.count_nonzero(weight[found])} of the model's "
        f"{np.count_nonzero(weight)} "
        f"selected genes ({overlap:.0%} by score)"
    )
    if overlap < LEAST_OVERLAP:
        ours = recipe.genes[recipe.considered][np.argsort(-weight)]
        folded = np.isin([name.lower() for name in ours], [name.lower() for name in data.genes])
        case = " They differ in letter case." if folded.sum() > 2 * found.sum() else ""
        raise RkpodError(
            f"{report}: too few. The model's names are like {listed(ours, 3)}; the input's like "
            f"{listed(data.genes[:4], 3)}.{case} Name a column that has the model's kind with "
            f"--gene-symbols (columns: {listed(data.var.columns)})."
        )
    if overlap < GOOD_OVERLAP:
        warn(f"{report}. The others count as missing, so labels are less certain.")
    return columns


def replay(
    recipe: Recipe, columns: ndarray, data: Dataset, sample: Matrix, declared: str
) -> Transform:
    """The transform that brings the input to the model's scale.

    The sample only tells which scale the input is on; no number is taken from it.
    """
    scale = declared if declared != "auto" else _scale_of(sample, recipe, columns, data)
    if scale == "none" or scale == recipe.preprocess == "counts":
        return recipe.transform(columns, len(data.genes), recipe.preprocess == "counts")
    if not recipe.depth:
        if scale == recipe.preprocess:
            return recipe.transform(columns, len(data.genes), normalise=False)
        raise _other_scale(f"holds {'counts' if scale == 'counts' else 'log values'}", recipe, data)
    unlog = float(np.log(data.log_base or np.e)) if scale == "log" else 0.0
    return recipe.transform(columns, len(data.genes), normalise=True, unlog=unlog)


def _scale_of(sample: Matrix, recipe: Recipe, columns: ndarray, data: Dataset) -> str:
    """`counts` or `log` for input to convert; `none` for input on the scale of the fitted input."""
    survey, (low, high) = Survey.of(sample), recipe.peak_range
    if not len(survey.peaks):
        return "none"
    if survey.negative and recipe.preprocess != "none" and not recipe.negative:
        raise _other_scale("has negative values, as scaled data has", recipe, data)
    if recipe.preprocess == "counts":
        if not survey.logged or (low <= LOG_CEILING and not recipe.whole):
            return "none"
        if data.log_base or _log_total(sample):
            return "log"
        raise _other_scale("looks logged, to a base that it does not record", recipe, data)
    if recipe.preprocess == "log":
        if not (recipe.whole or survey.logged or survey.negative) and (
            survey.whole or survey.peaks.max() > high
        ):
            return "counts"
        total = _log_total(sample) if recipe.depth else 0.0
        expected = recipe.depth * recipe.share[columns >= 0].sum()
        other_base = data.log_base and recipe.log_base and data.log_base != recipe.log_base
        if other_base and not recipe.depth:
            raise _other_scale(f"is logged to another base ({data.log_base:.3g})", recipe, data)
        if other_base or (total and abs(total - expected) > 0.01 * expected):
            return "log"
    if not low / SCALE_SLACK <= np.median(survey.peaks) <= high * SCALE_SLACK:
        sizes = f"{np.median(survey.peaks):.3g}, against {low:.3g} to {high:.3g} in the fit"
        raise _other_scale(
            f"is on another scale: a cell's largest value is about {sizes}", recipe, data
        )
    return "none"


def _log_total(sample: Matrix) -> float:
    """The total that the cells share once a natural log1p is undone; 0 if they share none."""
    everything = Transform.onto(np.arange(sample.n_genes), sample.n_genes)
    return common_total(replace(everything, unlog=1.0).apply(sample).totals(axis=1))


def _other_scale(problem: str, recipe: Recipe, data: Dataset) -> RkpodError:
    fitted = {"counts": "counts", "log": "log values", "none": "values used as they were"}
    choose = " or ".join(data.alternatives) or "--layer or --use-raw"
    return RkpodError(
        f"The input {problem}, and the model was fitted on {fitted[recipe.preprocess]}; "
        "rkpod cannot "
        f"convert it. Give values prepared like the fitted ones ({choose}), or say what these "
        "are with --preprocess counts, log, or none (as the fitted input)."
    )


def _unnamed(genes: ndarray) -> bool:
    return all(name == str(position) for position, name in enumerate(genes))
