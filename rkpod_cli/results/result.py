"""What a fit or a prediction returns."""

from dataclasses import dataclass

import numpy as np

from rkpod_cli.results.model import Model
from rkpod_cli.solver.labelling import Labels


@dataclass(frozen=True)
class Result:
    """A model, and the labels that it gives one input."""

    model: Model
    labels: Labels
    columns: np.ndarray  # for each considered gene, its column in the input, or -1
    missing_share: float | None = None
