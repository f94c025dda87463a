"""Columns of `obs`, with a clear error where one is absent."""

import pandas as pd

from rkpod_cli.errors import RkpodError, listed


def annotation(obs: pd.DataFrame, column: str) -> pd.Series:
    if column not in obs:
        raise RkpodError(
            f"There is no cell annotation {column!r}. There are: {listed(obs.columns)}."
        )
    return obs[column]
