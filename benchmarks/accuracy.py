"""Accuracy on a folder of h5ad files whose obs['label'] is the truth, over seeds 0 to 2.

python benchmarks/accuracy.py FOLDER
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import scanpy as sc
from tables import table

import rkpod_cli
from rkpod_cli.metrics import ari, cer

SEEDS = range(3)


def rkpod(adata: sc.AnnData, k: int, seed: int, **options: str) -> tuple[np.ndarray, int]:
    rkpod_cli.fit(adata, k, random_state=seed, **options)
    return adata.obs["rkpod"].cat.codes.to_numpy(), adata.var["rkpod_selected"].sum()


def peer(adata: sc.AnnData, k: int, seed: int, method: str) -> tuple[np.ndarray, int]:
    peers.prepare(adata)
    genes = adata.var["highly_variable"]
    if method == "zero-filled":
        return peers.kmeans(adata[:, genes].to_df().to_numpy(), k, seed), genes.sum()
    scores = peers.components(adata, seed)
    if method == "pca":
        return peers.kmeans(scores, k, seed), genes.sum()
    sc.pp.neighbors(adata, use_rep="X_pca", random_state=seed)
    return peers.leiden_for_k(adata, k, seed), genes.sum()


METHODS = {
    "rkpod": rkpod,
    "`--missing zeros`": partial(rkpod, missing="zeros"),
    "plain k-POD": partial(rkpod, missing="zeros", penalty="none"),
    "zero-filled k-means": partial(peer, method="zero-filled"),
    "PCA + k-means": partial(peer, method="pca"),
    "Leiden": partial(peer, method="leiden"),
}


def measure(file: Path) -> list[dict]:
    adata, rows = sc.read_h5ad(file), []
    truth = pd.factorize(adata.obs.pop("label"))[0]
    name = file.stem if adata.X.min() >= 0 else f"{file.stem} (not in the mean)"
    for method, run in METHODS.items():
        for seed in SEEDS:
            own, start = adata.copy(), time.perf_counter()
            labels, genes = run(own, int(truth.max()) + 1, seed)
            seconds = time.perf_counter() - start
            scores = {
                "ARI": ari(truth, labels),
                "CER": cer(truth, labels),
                "Genes": genes,
                "Seconds": seconds,
            }
            rows.append({"data": name, "method": method} | scores)
    return rows


def report(runs: pd.DataFrame) -> str:
    parts = []
    for name, digits in (("ARI", 3), ("CER", 3), ("Genes", 0), ("Seconds", 1)):
        # The median leaves out the first run's compiling, ours and the peers' alike.
        wide = runs.pivot_table(name, "data", "method", "median" if name == "Seconds" else "mean")
        wide = wide[list(METHODS)]
        wide.loc["**mean**"] = wide[~wide.index.str.contains("not in the mean")].mean()
        parts += [f"## {name}", table(wide.reset_index(), digits)]
    return "\n\n".join(parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    files = sorted(parser.parse_args().folder.glob("*.h5ad"))
    warnings.simplefilter("ignore")
    print(report(pd.DataFrame([row for file in files for row in measure(file)])))
