"""Reads from a fitted file just what a figure needs, and draws it."""

from pathlib import Path
from typing import Any

from anndata import AnnData
from matplotlib.figure import Figure

from rkpod_cli import pl
from rkpod_cli.cli.account import Lines
from rkpod_cli.results.fields import UMAP_KEY, Fields
from rkpod_cli.io.input import Request
from rkpod_cli.io.read import read, read_stored_uns
from rkpod_cli.io.store import read_obsm
from rkpod_cli.io.write import check_store, write_results
from rkpod_cli.results.model import find_key
from rkpod_cli.plots.embedding import embed, fitted_choice, model_for


def draw(
    path: Path,
    kind: str,
    keys: tuple[str, ...],
    truth: str | None,
    order_by: str | None,
    top: int | None,
    store_embedding: bool,
    **settings: Any,
) -> tuple[Figure, Lines]:
    """The figure, and lines for the account."""
    uns = read_stored_uns(path)
    if kind in ("genes", "heatmap", "path"):
        size = {"top": top} if top else {}
        return getattr(pl, kind)(AnnData(uns=uns), key=keys[0] if keys else None, **size), []
    keys = keys or (find_key(uns, None),)
    columns = tuple(dict.fromkeys(filter(None, (*keys, truth, order_by))))
    choice = fitted_choice(uns, keys, settings["layer"], settings["use_raw"])
    source = read(path, Request(choice, transpose=False, columns=columns))
    adata = source.adata
    if order_by is not None:
        return pl.states(adata, order_by, key=keys, truth=truth), []
    lines = [("embedding", f"the file's obsm['{UMAP_KEY}']")]
    points = adata.obsm.get(UMAP_KEY, read_obsm(path, UMAP_KEY))
    if points is None:
        if store_embedding:
            check_store(path)
        points = embed(model_for(uns, keys), source.data, settings["seed"], settings["threads"])
        lines = [("embedding", "computed from the fit; --store-embedding saves it")]
        if store_embedding:
            write_results(source, Fields(obsm={UMAP_KEY: points}), path)
            lines = [("embedding", f"computed from the fit, and saved in {path}")]
    adata.obsm[UMAP_KEY] = points
    return pl.umap(adata, key=keys, truth=truth), lines
