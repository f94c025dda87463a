"""Time and peak memory of rkpod and its peers, as whole processes, in one run.

    python benchmarks/speed.py DATA_FOLDER SCRATCH_FOLDER [--cells 10000 100000 1000000]

A million cells need about 20 GB of scratch space.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from tables import table

PEERS = Path(__file__).with_name("peers.py")
PEER_CELLS = 100_000  # the most that the peers are run on
RKPOD = [sys.executable, "-m", "rkpod_cli"]


def run(command: list, **environment: str) -> dict:
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        process = subprocess.Popen(
            list(map(str, command)), stdout=out, stderr=err, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        out.seek(0)
        err.seek(0)
        if status:
            raise RuntimeError(f"{command} failed:\n{err.read()}")
        score = json.load(out)["ari"] if "--json" in command else None
    return {"seconds": seconds, "GB": usage.ru_maxrss * 1024 / 1e9, "ARI": score}


def compare(name: str, source: Path, scratch: Path, repeats: int, with_peers: bool) -> list[dict]:
    output, model, labels = (scratch / name for name in ("out.h5ad", "model.h5ad", "labels.tsv"))
    scored = ["--truth", "label", "--json"]
    commands = {
        "rkpod fit": [*RKPOD, "fit", source, "-k", 5, "-o", output, "--model", model, *scored],
        "rkpod predict": [*RKPOD, "predict", model, source, "--labels", labels, *scored],
    }
    if with_peers:
        commands["PCA + k-means"] = [sys.executable, PEERS, "kmeans", source, 5, output]
        commands["Leiden"] = [sys.executable, PEERS, "leiden", source, 5, output]
    rows = []
    for _ in range(repeats):  # interleaved, so that a slow spell of the machine hits all alike
        for method, command in commands.items():
            output.unlink(missing_ok=True)
            rows.append({"input": name, "method": method} | run(command))
    return rows


def make(folder: Path, n: int, path: Path) -> None:
    from workload import parent_cells, write_workload

    write_workload(parent_cells(folder), n, path)


def main(folder: Path, scratch: Path, sizes: list[int], repeats: int) -> None:
    inputs = {file.stem: (file, True) for file in folder.glob("zheng_pbmc_facs.h5ad")}
    for n in sizes:
        if not (path := scratch / f"cells{n}.h5ad").exists():
            # In its own process: a child starts with its parent's peak memory.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(make, folder, n, path).result()
        inputs[f"{n:,} cells"] = (path, n <= PEER_CELLS)

    small = [*RKPOD, "fit", next(iter(inputs.values()))[0], "-k", 5, "--labels", os.devnull]
    cache = scratch / "cache"
    shutil.rmtree(cache, ignore_errors=True)
    cold, warm = (run(small, NUMBA_CACHE_DIR=str(cache))["seconds"] for _ in range(2))
    run(small)

    rows = [
        row
        for name, (path, peers) in inputs.items()
        for row in compare(name, path, scratch, repeats, peers)
    ]
    medians = pd.DataFrame(rows).groupby(["input", "method"], sort=False).median().reset_index()
    ours = medians[medians["method"] == "rkpod fit"].set_index("input")["seconds"]
    medians.insert(3, "× rkpod fit", medians["seconds"] / medians["input"].map(ours))
    print(table(medians, 2))
    print(f"\nCompiling, on the first run only: {cold - warm:.0f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--cells", type=int, nargs="*", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    given.scratch.mkdir(parents=True, exist_ok=True)
    main(given.folder, given.scratch, given.cells, given.repeats)
