"""Missing numbers in disguise: masked entries, and marks such as -999. Needs no JAX."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

MARKS = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
"""What data libraries write for a missing number. The French library uses the first two."""

_SINGLE_PRECISION = 1e-6  # A mark is still one after it was stored as a float32.


def is_mark(values: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """Where `values` hold one of `MARKS` in place of a number.

    Prices, losses and returns in percent never fall as low as a mark. A column with other values
    that do, such as profits and losses, may hold a true -999 and is left alone.
    """
    marked = np.zeros(values.shape, bool)
    for mark in MARKS:
        marked |= np.abs(values - mark) <= _SINGLE_PRECISION * abs(mark)
    return marked & ~((values < max(MARKS)) & ~marked).any(axis=0)


def unmasked(value: Any) -> Any:
    """`value` with NaN for each masked entry; `np.asarray` would use the number under the mask."""
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return np.ma.getdata(value)
        dtype = float if value.dtype.kind in "iub" else value.dtype
        return np.ma.filled(value.astype(dtype), np.nan)
    if isinstance(value, list | tuple):
        return [unmasked(entry) for entry in value]
    return value
