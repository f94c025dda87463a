"""What `fit` and `predict` write: planned and checked before the work, delivered after it."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from rkpod_cli.cli import account
from rkpod_cli.errors import OptionError
from rkpod_cli.io.atomic import check_writable, is_stream
from rkpod_cli.io.input import Input, reading
from rkpod_cli.io.read import format_of
from rkpod_cli.io.table.write import center_table, label_table, write_table
from rkpod_cli.io.write import check_store, names_store, write_anndata, write_results
from rkpod_cli.options import PrepareOptions
from rkpod_cli.results.agreement import truth_codes
from rkpod_cli.results.fields import check_key, model_anndata, result_fields
from rkpod_cli.results.result import Result

STORES, TABLES = ("output", "model"), ("labels", "centers", "genes")
COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")


@dataclass(frozen=True)
class Outputs:
    paths: dict[str, Path]  # by option name
    named: bool  # false where the paths are the default ones
    key: str
    truth: str | None
    as_json: bool
    quiet: bool

    @classmethod
    def plan(cls, arguments: dict[str, Any], also_read: Path | None = None) -> "Outputs":
        source, as_json = arguments["source"], arguments["as_json"]
        check_key(arguments["key_added"])
        with reading(source):
            in_place = format_of(source) == "store" and not arguments["transpose"]
        named = {name: arguments[name] for name in STORES + TABLES if arguments[name] is not None}
        _check_apart(named, as_json, source, in_place, also_read)
        paths = named
        if not named and is_stream(source):
            paths = {} if as_json else {"labels": Path("-")}
        elif not named:
            paths = {"output": source if in_place else _beside(source)}
        if "output" in named and not names_store(named["output"]):
            raise OptionError(
                "-o writes an AnnData: name a .h5ad or .zarr. For a table, use --labels."
            )
        if "model" in named and is_stream(named["model"]):
            raise OptionError("--model cannot be written to a stream. Name a file.")
        for name, path in paths.items():
            (check_store if name in STORES else check_writable)(path)
        return cls(
            paths,
            bool(named),
            arguments["key_added"],
            arguments["truth"],
            as_json,
            arguments["quiet"],
        )

    def check(self, source: Input) -> None:
        """What can only be checked once the input is open."""
        if "output" in self.paths:
            check_key(self.key, source.obs_columns, source.adata.uns)
        if self.truth is not None:
            truth_codes(source.adata.obs, self.truth)

    def deliver(
        self, source: Input, result: Result, preparing: PrepareOptions | None = None
    ) -> None:
        """`preparing` is None for a prediction."""
        # Streams come last: a reader that closes one early must not cost the user a file.
        files = [name for name, path in self.paths.items() if not is_stream(path)]
        for name in sorted(files, key=lambda name: name in STORES):
            self._write(name, source, result)
        summary = account.summarise(source, result, self.truth, self.key, list(self.paths.values()))
        if not self.quiet:
            account.show(account.describe(source, result, summary, preparing))
        for name in self.paths.keys() - files:
            self._write(name, source, result)
        if self.as_json:
            if not self.paths:  # stdin's labels, which have nowhere else to go
                summary["labels"] = _json_labels(result)
            click.echo(json.dumps(summary, allow_nan=False))

    def _write(self, name: str, source: Input, result: Result) -> None:
        path, model = self.paths[name], result.model
        if name == "output":
            fields = result_fields(result, self.key, source.adata.var_names, source.data.var.index)
            write_results(source, fields, path, keep_earlier=not self.named)
        elif name == "model":
            write_anndata(model_anndata(model, self.key), path)
        elif name == "labels":
            write_table(label_table(source.adata.obs_names, result.categorical()), path)
        else:
            write_table(center_table(model) if name == "centers" else model.gene_table(), path)


def _json_labels(result: Result) -> list[Any]:
    """Numbers where the labels are numbers, and null for a cell that has none."""
    labels = result.categorical()
    names: list[Any] = list(labels.categories)
    if all(name.isdecimal() for name in names):
        names = list(map(int, names))
    return [None if code < 0 else names[code] for code in labels.codes]


def _beside(source: Path) -> Path:
    source = Path(os.path.abspath(source)) if source.name in ("", "..") else source
    if source.suffix.lower() in COMPRESSION_SUFFIXES:
        source = source.with_suffix("")
    stem = source.name.removesuffix(".zarr") if source.is_dir() else source.stem
    return source.with_name(f"{stem}.rkpod.h5ad")


def _check_apart(
    named: dict[str, Path], as_json: bool, source: Path, in_place: bool, model: Path | None
) -> None:
    """No output may land on another, or on an input that it would not contain."""
    taken = {"-": "--json"} if as_json else {}
    for role, path in (("MODEL", model), ("INPUT", source)):
        if path is not None and not is_stream(path):
            taken[os.path.realpath(path)] = role
    for name, path in named.items():
        place = "-" if str(path) in ("-", "/dev/stdout") else os.path.realpath(path)
        if (
            place in taken
            and place != os.devnull
            and not (name == "output" and in_place and taken[place] == "INPUT")
        ):
            raise OptionError(
                f"--{name} and {taken[place]} are both {account.name_of(path)}. Name another file."
            )
        taken[place] = f"--{name}"
