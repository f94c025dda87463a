"""Writes an input and its new fields as h5ad or zarr."""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from rkpod_cli.dataset import Dataset
from rkpod_cli.errors import RkpodError
from rkpod_cli.fields import Fields
from rkpod_cli.io.atomic import check_room, check_writable, replacing
from rkpod_cli.io.input import Input, Request, reading
from rkpod_cli.io.patch import patch
from rkpod_cli.io.store import index_of, is_zarr, load_store, open_store, read_store

ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")


def names_zarr(path: Path) -> bool:
    return is_zarr(path) or path.suffix.lower() == ".zarr"


def names_store(path: Path) -> bool:
    return names_zarr(path) or path.suffix.lower() == ".h5ad"


def check_store(path: Path) -> None:
    """Refuse a target that cannot be written, or a folder that is not a store and would be lost."""
    check_writable(
        path, folder_allowed=is_zarr(path) or (names_zarr(path) and not any(path.glob("*")))
    )


def write_results(source: Input, fields: Fields, target: Path, keep_earlier: bool = False) -> None:
    """Copy a stored input and patch the copy, so that the matrix is never loaded.

    With `keep_earlier`, a target that already holds this input keeps the fits that it has.
    """
    with replacing(target) as temporary:
        store = target if keep_earlier and _holds(target, source) else source.store
        if store is not None and store.is_dir() == names_zarr(target):
            _copy(store, temporary, in_place=target.exists() and store.samefile(target))
        elif store is not None:
            with reading(store):
                adata = load_store(store)
            _write_whole(adata, temporary, names_zarr(target))
        else:
            _write_whole(source.adata, temporary, names_zarr(target))
        if temporary.is_file():
            check_room(temporary, _size(vars(fields)))
        with open_store(temporary, "r+") as root:
            names = (source.adata.obs_names, source.adata.var_names)
            if not all(
                index_of(root[side]).equals(ours)
                for side, ours in zip(("obs", "var"), names, strict=True)
            ):
                raise RkpodError(
                    f"The cells or genes of {store} changed during the run. Run again."
                )
            patch(root, fields)
        if temporary.is_dir():
            _consolidate(temporary)


def write_anndata(adata: AnnData, target: Path) -> None:
    with replacing(target) as temporary:
        _write_whole(adata, temporary, names_zarr(target))


def _copy(store: Path, temporary: Path, in_place: bool) -> None:
    if not store.is_dir():
        shutil.copyfile(store, temporary)
        return
    shutil.copytree(store, temporary, copy_function=_link_or_copy if in_place else shutil.copyfile)
    for folder, _, _ in os.walk(temporary):
        os.chmod(folder, os.stat(folder).st_mode | 0o200)


def _link_or_copy(source: str, copy: str) -> None:
    # Chunks are shared with the old store: we delete them or leave them, never change them.
    if os.path.basename(source) not in ZARR_METADATA:
        with suppress(OSError):
            os.link(source, copy)
            return
    shutil.copyfile(source, copy)


def _consolidate(store: Path) -> None:
    """Bring a store's one-file summary of its metadata up to date, if it has one."""
    import zarr

    if zarr.open_group(store, mode="r").metadata.consolidated_metadata is not None:
        zarr.consolidate_metadata(store)


def _write_whole(adata: AnnData, path: Path, as_zarr: bool) -> None:
    adata.obs, adata.var = _plain_strings(adata.obs), _plain_strings(adata.var)
    slots = [adata.X, adata.obs, adata.var, adata.uns, adata.obsm, adata.varm, adata.obsp]
    layers = [layer for name, layer in adata.layers.items() if name is not None]
    if not as_zarr:
        check_room(path, sum(map(_size, [*slots, *layers, getattr(adata.raw, "X", None)])))
    write = adata.write_zarr if as_zarr else adata.write_h5ad
    try:
        write(path, convert_strings_to_categoricals=False)
    except (ValueError, TypeError) as error:
        raise RkpodError(
            f"anndata cannot write this input in that format ({str(error).splitlines()[0]}). "
            "Give -o the input's own format, or use --labels."
        ) from error


def _plain_strings(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas 3's string type would be stored in a form that R and older anndata cannot read."""
    frame = frame.copy()
    frame.index = frame.index.astype(object)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.StringDtype):
            column = frame[name] = column.astype("category" if column.isna().any() else object)
        if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(
            column.cat.categories.dtype, pd.StringDtype
        ):
            plain = column.cat.categories.astype(object)
            frame[name] = pd.Categorical.from_codes(column.cat.codes, plain, column.cat.ordered)
    return frame


def _holds(target: Path, source: Input) -> bool:
    """Whether an earlier output has just the input's cells, genes, annotations and values."""
    if source.store is not None or not target.is_file():
        return False
    ours = source.adata
    try:
        with reading(target):
            earlier = read_store(target, Request(columns=tuple(ours.obs.columns)))
            return (
                earlier.adata.var_names.equals(ours.var_names)
                and earlier.adata.obs.astype(str).equals(ours.obs.astype(str))
                and _same_values(earlier.data, Request().choice.from_anndata(ours))
            )
    except RkpodError:
        return False


def _same_values(first: Dataset, second: Dataset) -> bool:
    return all(
        np.array_equal(ours, theirs, equal_nan=True)
        for a, b in zip(first.spans(1)[0].blocks(), second.spans(1)[0].blocks(), strict=True)
        for ours, theirs in zip(a.arrays, b.arrays, strict=True)
    )


def _size(value: Any) -> int:
    """A generous guess at the bytes that something takes in an HDF5 file."""
    if isinstance(value, Mapping):
        return 8192 + sum(map(_size, value.values()))
    if isinstance(value, pd.DataFrame):
        return 8192 * (1 + value.shape[1]) + int(value.memory_usage(deep=True).sum())
    if sparse.issparse(value):
        return 65_536 + (value.dtype.itemsize + 5) * value.nnz + 8 * sum(value.shape)
    strings = getattr(value, "dtype", None) == np.dtype(object)
    return 4096 + (10 if strings else 1) * getattr(value, "nbytes", 0)
