"""What kind of values a matrix holds, judged on a sample of its cells."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from rkpod_cli.data.dataset import Dataset
from rkpod_cli.data.matrix import Matrix
from rkpod_cli.errors import warn
from rkpod_cli.solver.cells import MANY_ZEROS

LOG_CEILING = 25.0  # above log2 of any real count; real counts have values above it


@dataclass(frozen=True)
class Survey:
    """Facts about the values, whatever their storage."""

    negative: bool
    whole: bool
    zero_share: float  # of the entries that are not NaN
    nan_share: float
    peaks: ndarray  # the largest magnitude in each cell that has any
    even_totals: bool  # the cells have been normalised to one total

    @classmethod
    def of(cls, sample: Matrix) -> "Survey":
        absent = np.isnan(sample.values)
        values = np.where(absent, np.float32(0), sample.values) if absent.any() else sample.values
        entries, n_absent = sample.n_cells * sample.n_genes, int(absent.sum())
        starts = sample.indptr[:-1][np.diff(sample.indptr) > 0]
        peaks = np.maximum.reduceat(np.abs(values), starts)
        return cls(
            negative=bool(values.min(initial=0) < 0),
            whole=bool((values == np.rint(values)).all()),
            zero_share=(entries - len(values)) / max(entries - n_absent, 1),
            nan_share=n_absent / entries,
            peaks=peaks[peaks > 0],
            even_totals=common_total(np.add.reduceat(values, starts, dtype=np.float64)) > 0,
        )

    @property
    def expression(self) -> bool:
        return not self.negative and self.zero_share >= MANY_ZEROS

    @property
    def logged(self) -> bool:
        small = self.peaks.max(initial=0) <= LOG_CEILING
        return bool(small and not (self.whole or self.even_totals or self.negative))


def common_total(totals: ndarray) -> float:
    """The total that the cells share, if enough do for that to be no accident; else 0."""
    totals = totals[totals > 0]
    even = len(totals) >= 3 and np.ptp(totals) <= 1e-3 * totals.max()
    return float(totals.max()) if even else 0.0


def guess_preprocess(survey: Survey) -> str:
    if not survey.expression:
        return "none"
    return "log" if survey.logged else "counts"


def warn_if_misread(survey: Survey, data: Dataset) -> None:
    """For data that `auto` leaves as it is: say so where it looks like expression data."""
    if survey.negative and data.alternatives:
        warn(
            "The matrix looks scaled: it has negative values, and its zeros are gone. "
            f"If the counts or log values are kept beside it, use {' or '.join(data.alternatives)}."
        )
    elif not survey.negative and survey.zero_share == 0 and survey.nan_share >= 2 * MANY_ZEROS:
        warn(
            "The matrix has no zeros and many NaN, like counts with NaN in place of zeros. If so, "
            "write the zeros as 0, or add --preprocess counts. It is used as it is."
        )
    elif not survey.negative and survey.whole and survey.peaks.max(initial=0) > LOG_CEILING:
        warn(
            "The matrix holds whole numbers but few zeros, so it is used as it is. "
            "If they are counts, add --preprocess counts."
        )
