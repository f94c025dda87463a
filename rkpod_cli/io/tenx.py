"""Cell Ranger's output: matrix folders and .h5 files, of version 2 and later."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.io import mminfo, mmread

from rkpod_cli.compute.memory import require_memory
from rkpod_cli.data.dataset import check_index, check_shape
from rkpod_cli.errors import RkpodError, listed

EXPRESSION = "Gene Expression"
MEMORY_FIX = "Ask for more memory, or convert it once to h5ad, which rkpod streams."


def is_tenx_h5(file: h5py.File) -> bool:
    return any(isinstance(group, h5py.Group) and "barcodes" in group for group in file.values())


def read_tenx_h5(path: Path, genome: str | None) -> AnnData:
    with h5py.File(path, "r") as file:
        if "matrix" in file:
            group = file["matrix"]
            features = group["features"]
            genes = features["feature_type"].asstr()[...] == EXPRESSION
            names = list(filter(None, pd.unique(features["genome"].asstr()[...][genes])))
            chosen = None if genome == "all" else _choose_genome(path, names, genome, ", or all")
        else:
            chosen = _choose_genome(path, list(file), genome)
            group = file[chosen]
        n_genes, n_cells = map(int, group["shape"][...])
        check_shape(n_cells, n_genes)
        require_memory(24 * len(group["data"]), f"Loading {path}", MEMORY_FIX)
        check_index(
            group["indptr"][...], group["indices"][...], len(group["data"]), (n_cells, n_genes)
        )
    import scanpy

    return scanpy.read_10x_h5(path, genome=chosen, gex_only=True)


def read_tenx_folder(path: Path, genome: str | None) -> AnnData:
    """A folder, or the matrix file in it.

    scanpy's reader knows two fixed layouts, and reads a gene named NA as a missing value.
    """
    matrix = path if path.is_file() else _find_matrix(path, genome)
    prefix = matrix.name.rpartition("matrix.mtx")[0]
    cells, genes = _names(matrix, prefix, "barcodes"), _names(matrix, prefix, "features", "genes")
    n_genes, n_cells, stored, *_ = mminfo(matrix)
    check_shape(n_cells, n_genes)
    if (n_genes, n_cells) != (len(genes), len(cells)):
        raise RkpodError(
            f"{matrix} is {n_genes} genes × {n_cells} cells, but the files beside it name "
            f"{len(genes)} genes and {len(cells)} cells. Use the three files of one run."
        )
    require_memory(32 * stored, f"Loading {matrix}", MEMORY_FIX)
    var = pd.DataFrame(
        {"gene_ids": genes[0].to_numpy()}, index=genes[min(1, genes.shape[1] - 1)].to_numpy()
    )
    adata = AnnData(
        mmread(matrix).T.tocsr().astype(np.float32), pd.DataFrame(index=cells[0].to_numpy()), var
    )
    if genes.shape[1] > 2:
        adata.var["feature_types"] = genes[2].to_numpy()
        adata = adata[:, adata.var["feature_types"] == EXPRESSION].copy()
    # A joint reference prefixes each ID with its genome: GRCh38_ENSG…, mm10___ENSMUSG….
    genomes = adata.var["gene_ids"].str.extract(r"^(.+?)_+ENS[A-Z]*G\d+")[0]
    if genomes.nunique() > 1 and genome != "all":
        chosen = _choose_genome(path, list(genomes.dropna().unique()), genome, ", or all")
        adata = adata[:, (genomes == chosen).fillna(False).to_numpy(bool)].copy()
    return adata


def _find_matrix(folder: Path, genome: str | None) -> Path:
    for pattern in ("*matrix.mtx*", "filtered_*/matrix.mtx*", "outs/filtered_*/matrix.mtx*"):
        if found := sorted(folder.glob(pattern)):
            if len({file.name.removesuffix(".gz") for file in found}) > 1:
                names = listed(file.name for file in found)
                raise RkpodError(f"{folder} holds several matrices. Give one of them: {names}.")
            return found[0]
    if by_genome := {file.parent.name: file for file in sorted(folder.glob("*/matrix.mtx*"))}:
        return by_genome[str(_choose_genome(folder, list(by_genome), genome))]
    raise RkpodError(
        f"{folder} is neither a zarr store nor a Cell Ranger folder with matrix.mtx. "
        "Give a data file."
    )


def _names(matrix: Path, prefix: str, *stems: str) -> pd.DataFrame:
    for name in (f"{prefix}{stem}.tsv{ending}" for stem in stems for ending in (".gz", "")):
        if (file := matrix.with_name(name)).is_file():
            return pd.read_csv(
                file, sep="\t", header=None, dtype=object, na_filter=False, quoting=csv.QUOTE_NONE
            )
    raise RkpodError(f"There is no {prefix}{stems[0]}.tsv beside {matrix}. Put it in that folder.")


def _choose_genome(path: Path, names: list[str], genome: str | None, more: str = "") -> str | None:
    if genome in names:
        return genome
    if genome is None and len(names) <= 1:
        return names[0] if names else None
    problem = "holds several genomes" if genome is None else f"has no genome {genome!r}"
    raise RkpodError(f"{path} {problem}. Choose with --genome: {listed(names)}{more}.")
