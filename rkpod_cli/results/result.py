"""What a fit or a prediction returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rkpod_cli.prepare.restrict import Subset
from rkpod_cli.results.model import Model
from rkpod_cli.solver.labelling import Labels


@dataclass(frozen=True)
class Result:
    """A model, and the labels that it gives one input."""

    model: Model
    labels: Labels
    columns: np.ndarray  # for each considered gene, its column in the input, or -1
    missing_share: float | None = None
    subset: Subset | None = None  # the cells that `labels` cover, where that is not all

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Values of the labelled cells, laid out over all cells of the input."""
        if self.subset is None:
            return values
        spread = np.full(len(self.subset.others), fill, values.dtype)
        spread[self.subset.rows] = values
        return spread

    def categorical(self) -> pd.Categorical:
        """Each cell's label. The clusters that have cells come first, in their order."""
        used, names = np.unique(self.labels.cluster), self.model.names
        categories = [names[cluster] for cluster in used]
        codes = self.spread(np.searchsorted(used, self.labels.cluster), -1)
        if self.subset is not None:
            others = self.subset.others
            categories += [name for name in others.categories if name not in categories]
            outside = np.array([*map(categories.index, others.categories), -1])[others.codes]
            codes = np.where(codes < 0, outside, codes)
        return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object))
