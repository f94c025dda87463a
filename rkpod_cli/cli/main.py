"""The command group."""

import click

from rkpod_cli import __version__
from rkpod_cli.cli.fit import fit
from rkpod_cli.cli.plot import plot
from rkpod_cli.cli.predict import predict
from rkpod_cli.cli.select_lambda import select_lambda
from rkpod_cli.cli.simulate import simulate


@click.group(
    commands=[fit, select_lambda, predict, plot, simulate],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="rkpod")
def main() -> None:
    """Cluster single-cell RNA-seq data by regularized k-POD: k-means that treats zeros or NaN as
    missing, and names the genes that define the clusters.

    \b
    Example:
      rkpod fit data.h5ad -k 4 --penalty group
    """
