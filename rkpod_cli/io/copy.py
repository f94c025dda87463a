"""Copies a store so that the copy can be patched."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")


def copy_store(store: Path, temporary: Path, in_place: bool) -> None:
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


def consolidate(store: Path) -> None:
    """Bring a store's one-file summary of its metadata up to date, if it has one."""
    import zarr

    if zarr.open_group(store, mode="r").metadata.consolidated_metadata is not None:
        zarr.consolidate_metadata(store)
