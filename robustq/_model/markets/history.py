"""A user's table of prices or returns, checked, as an array with the oldest row first."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._numerics.missing import is_mark
from ..warning import warn
from .frames import Frame, as_frame, show_date

Table = Float[np.ndarray, "rows columns"]

LARGEST_MOVE = 5.0
"""No market rises or falls by this factor in a period; a slip of the decimal point is tenfold."""

_DAYS_A_YEAR = 365.25
_LONG_WEEKEND = 4  # The days by which a short history's span may be more or less than is typical.
_LONGEST_HOLIDAY = 14  # In days; exchanges in East Asia close for up to eleven.
_FREQUENCY_TOLERANCE = 1.15  # 240 to 262 trading days all pass for 252, and 365 does not.
_LONGEST_COUNT = 20  # More rows than this that rise by exactly 1 are row numbers.


class History(NamedTuple):
    """Numbers, NaN where missing; each column's name; and each row's date, if the table has any."""

    values: Table
    names: list[str]
    dates: np.ndarray | None

    def place(self, row: int) -> str:
        """Where `row` is, for a message."""
        return f"in row {row + 1}" if self.dates is None else f"on {show_date(self.dates[row])}"

    def select(self, rows: np.ndarray) -> "History":
        """The history of `rows`, which are indices or flags."""
        dates = None if self.dates is None else self.dates[rows]
        return History(self.values[rows], self.names, dates)

    def refuse(self, faulty: Bool[np.ndarray, "rows columns"], requirement: str) -> None:
        """Raise `ValueError` for the first cell that is `faulty`."""
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            raise ValueError(
                f"column {self.names[column]} has {self.values[row, column]:g} {self.place(row)}, "
                f"but {requirement}"
            )

    def gaps(self) -> Bool[np.ndarray, " rows-1"]:
        """Which steps between dates are too long to be a period and a holiday."""
        if self.dates is None or len(self.dates) < 2:
            return np.zeros(max(len(self.values) - 1, 0), bool)
        days = np.diff(self.dates) / np.timedelta64(1, "D")
        return days > 1.5 * np.median(days) + _LONGEST_HOLIDAY

    def check_frequency(self, periods_per_year: float) -> None:
        """Warn if the dates contradict `periods_per_year`."""
        if self.dates is None or len(self.dates) < 2:
            return
        days = (np.diff(self.dates) / np.timedelta64(1, "D"))[~self.gaps()]
        longest = (days.sum() + _LONG_WEEKEND) / len(days)
        shortest = max((days.sum() - _LONG_WEEKEND) / len(days), days.min())
        stated = _DAYS_A_YEAR / periods_per_year
        if not shortest / _FREQUENCY_TOLERANCE <= stated <= longest * _FREQUENCY_TOLERANCE:
            warn(
                f"periods_per_year is {periods_per_year:g}, but by their dates the rows come about "
                f"{_DAYS_A_YEAR / days.mean():,.0f} times a year"
            )


def checked_history(frame: Frame, label: str, percent: float = 1.0) -> History:
    """`frame` in its own order, with marks such as -999 as NaN. `percent` is 1% in its units."""
    values = frame.values
    if (marked := is_mark(values) | is_mark(values / percent)).any():
        marks = " and ".join(f"{mark:g}" for mark in np.unique(values[marked]))
        warn(f"{label}: {marked.sum()} of the values are taken as missing, being marked {marks}")
        values = np.where(marked, np.nan, values)
    history = History(values, frame.names, frame.dates)
    history.refuse(np.isinf(values), f"{label} must be finite")
    for name, column in zip(frame.names, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"{label}: column {name} holds no numbers; leave it out")
        if len(column) > _LONGEST_COUNT and set(np.diff(column)) in ({1}, {-1}):
            raise ValueError(f"{label}: column {name} only counts the rows; leave it out")
    return history


def oldest_first(history: History) -> np.ndarray:
    """The order of the rows by date; without dates, the order that they have."""
    return np.arange(len(history.values)) if history.dates is None else np.argsort(history.dates)


def read_prices(table: Any, periods_per_year: float | None = None) -> History:
    """Positive prices, oldest first, with a warning for a move that no market makes.

    `table` and `periods_per_year` are as for `as_frame`.
    """
    history = checked_history(as_frame(table, "prices", periods_per_year), "prices")
    history = history.select(oldest_first(history))
    history.refuse(history.values <= 0, "prices must be above 0; are these returns?")
    for name, column in zip(history.names, history.values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        prices = column[rows]
        jumps = np.flatnonzero(np.abs(np.diff(np.log(prices))) > np.log(LARGEST_MOVE))
        if jumps.size:
            first = int(jumps[0])
            warn(
                f"column {name} jumps from {prices[first]:g} {history.place(rows[first])} to "
                f"{prices[first + 1]:g} {history.place(rows[first + 1])}; check the units of "
                f"those rows (pence for pounds?), or adjust for a split"
            )
    return history


def checked_number(name: str, value: Any, above: float = -math.inf) -> float:
    """`value` as a finite float that exceeds `above`."""
    try:
        number = math.nan if isinstance(value, bool | str) or np.ndim(value) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not above < number < math.inf:
        bound = f" above {above:g}" if math.isfinite(above) else ""
        raise ValueError(f"{name} must be one finite number{bound}, got {value!r:.80}")
    return number


def checked_count(name: str, value: Any, low: int, high: int) -> int:
    """`value` as a whole number from `low` to `high`; 1e4 is one."""
    number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(
        value, bool
    )
    if not (number and low <= value <= high and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, got {value!r:.80}")
    return int(value)
