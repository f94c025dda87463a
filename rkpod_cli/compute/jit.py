"""The one way that loops are compiled."""

from collections.abc import Callable
from typing import Any

from rkpod_cli.compute.cache_folders import ensure_cache_folders

ensure_cache_folders()

import numba  # noqa: E402  (numba reads its cache folder on import)

Loop = Callable[..., Any]


def kernel(*fastmath: str) -> Callable[[Loop], Loop]:
    """Compile a loop, cached and free of the GIL, with just the named fastmath flags.

    Blanket fastmath would make `x != x` false for NaN and would reorder exact sums.
    """
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=set(fastmath) or False)
