"""Writes an input and its new fields as h5ad or zarr."""

from pathlib import Path

from anndata import AnnData

from rkpod_cli.errors import RkpodError
from rkpod_cli.io.atomic import check_room, check_writable, replacing
from rkpod_cli.io.copy import consolidate, copy_store
from rkpod_cli.io.input import Input, reading
from rkpod_cli.io.patch import patch
from rkpod_cli.io.same_input import holds_input
from rkpod_cli.io.store import index_of, is_zarr, load_store, open_store
from rkpod_cli.io.write_from_memory import stored_size, write_whole
from rkpod_cli.results.fields import Fields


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
        store = target if keep_earlier and holds_input(target, source) else source.store
        if store is not None and store.is_dir() == names_zarr(target):
            copy_store(store, temporary, in_place=target.exists() and store.samefile(target))
        elif store is not None:
            with reading(store):
                adata = load_store(store)
            write_whole(adata, temporary, names_zarr(target))
        else:
            write_whole(source.adata, temporary, names_zarr(target))
        if temporary.is_file():
            check_room(temporary, stored_size(vars(fields)))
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
            consolidate(temporary)


def write_anndata(adata: AnnData, target: Path) -> None:
    with replacing(target) as temporary:
        write_whole(adata, temporary, names_zarr(target))
