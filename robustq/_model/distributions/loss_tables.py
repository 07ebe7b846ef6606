"""Checking and cleaning the tables of losses that other programs produce."""

from numbers import Real
from typing import Any

import numpy as np

from ..._numerics.arrays import refuse_masked
from ..warning import warn

# A probability this far below 0 is no rounding error of a Fourier transform.
_MOST_NEGATIVE = -1e-9
# Rounding in a transform reaches a few times 1e-16, or a few times the most negative entry.
_LEAST_NOISE, _NOISE_FACTOR = 1e-15, 4
# A total further from 1 than the first gets a warning, and than the second an error.
_NOTABLE_SHORTFALL, _GREATEST_SHORTFALL = 1e-6, 1e-2


def grid_probabilities(values: Any, probabilities: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points of a computed law that are no rounding noise, in rising order."""
    owner = "from_grid"
    values, probabilities = _columns(owner, values=values, probabilities=probabilities)
    if probabilities.min() < _MOST_NEGATIVE:
        row = probabilities.argmin()
        raise ValueError(
            f"{owner}: probabilities[{row}] is {probabilities[row]:.3g}, too negative for a "
            f"rounding error; compute the law again on a finer or longer grid"
        )
    total = probabilities.sum()
    if abs(total - 1) > _GREATEST_SHORTFALL:
        raise ValueError(
            f"{owner}: the probabilities sum to {total:.6g}, not 1; give each value's own "
            f"probability, not a density or a cumulative one, on a grid that holds the whole law"
        )
    order = np.argsort(values, kind="stable")
    values, probabilities = values[order], probabilities[order]
    if total < 1 - _NOTABLE_SHORTFALL:
        warn(
            f"{owner}: the probabilities fall short of 1 by {1 - total:.2g}, so the grid ends "
            f"before the law does; the rest is put on its last value, {values[-1]:.6g}. "
            f"Use a longer grid, or a stop-loss below that value"
        )
        probabilities[-1] += 1 - total
    kept = probabilities > max(_LEAST_NOISE, -_NOISE_FACTOR * probabilities.min())
    return values[kept], probabilities[kept]


def event_rates(losses: Any, rates: Any) -> tuple[np.ndarray, np.ndarray]:
    """The checked columns of a table with one row for each event."""
    owner = "from_events"
    losses, rates = _columns(owner, losses=losses, rates=rates)
    _refuse_negative(owner, losses=losses, rates=rates)
    if not rates.any():
        raise ValueError(f"{owner}: the rates are all zero; no loss at all is Constant(0)")
    return losses, rates


def yearly_totals(losses: Any, years: Any, count: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Each year's total; and weights, if years without a row are gathered in one total of 0."""
    owner = "from_years"
    (losses,) = _columns(owner, losses=losses)
    _refuse_negative(owner, losses=losses)
    refuse_masked(years)
    labels = np.asarray(years)
    if labels.shape != losses.shape:
        raise ValueError(
            f"{owner}: losses and years must have the same length, "
            f"got {losses.size} losses and {labels.size} years"
        )
    rows: dict[Any, int] = {}
    for row, label in enumerate(labels.tolist()):
        if label is None or (label == label) is not True:  # NaN and its kin differ from themselves.
            raise ValueError(f"{owner}: years[{row}] is missing")
    index = [rows.setdefault(label, len(rows)) for label in labels.tolist()]
    whole = isinstance(count, Real) and not isinstance(count, bool) and float(count).is_integer()
    if not whole or count < len(rows):
        raise ValueError(
            f"{owner}: count must be the whole number of years simulated, with or without a loss; "
            f"the table has {len(rows):,} different years, got {count!r:.80}"
        )
    if labels.dtype.kind in "iuf" and np.all(labels % 1 == 0) and np.ptp(labels) >= count:
        warn(
            f"{owner}: the years run from {labels.min():g} to {labels.max():g}, but count is "
            f"{count:g}; it must be the number of years simulated, with or without a loss"
        )
    totals = np.bincount(index, weights=losses)
    if count == len(rows):
        return totals, None
    empty_years = int(count) - len(rows)  # pyright: ignore[reportArgumentType]
    return np.append(totals, 0), np.append(np.ones_like(totals), empty_years)


def _columns(owner: str, **columns: Any) -> list[np.ndarray]:
    """Copies of the columns, as finite numbers of one length."""
    arrays = []
    for name, column in columns.items():
        refuse_masked(column)
        try:
            array = np.array(column, float)
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.ndim != 1 or not array.size:
            raise ValueError(f"{owner}: {name} must be a list of numbers, got {column!r:.80}")
        if not np.isfinite(array).all():
            row = np.argmin(np.isfinite(array))
            raise ValueError(f"{owner}: {name}[{row}] must be a finite number, got {array[row]}")
        arrays.append(array)
    if len({array.size for array in arrays}) > 1:
        raise ValueError(
            f"{owner}: {' and '.join(columns)} must have the same length, "
            f"got {' and '.join(str(array.size) for array in arrays)}"
        )
    return arrays


def _refuse_negative(owner: str, **columns: np.ndarray) -> None:
    for name, column in columns.items():
        if column.min() < 0:
            row = np.argmax(column < 0)
            hint = "; give losses as positive numbers, and put Loss(...) around the result"
            raise ValueError(
                f"{owner}: {name}[{row}] must be 0 or more, got {column[row]}"
                f"{hint if name == 'losses' else ''}"
            )
