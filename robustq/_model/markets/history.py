"""A user's table of prices or returns, checked, as an array with the oldest row first."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Table = Float[np.ndarray, "rows columns"]


class History(NamedTuple):
    """Numbers, NaN where missing; each column's name; and each row's date, if the table has any."""

    values: Table
    names: list[str]
    dates: np.ndarray | None

    def refuse(self, faulty: np.ndarray, requirement: str) -> None:
        """Raise `ValueError` for the first cell that is `faulty`."""
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            place = f"in row {row + 1}" if self.dates is None else f"on {_day(self.dates[row])}"
            raise ValueError(
                f"column {self.names[column]} has {self.values[row, column]:g} {place}, "
                f"but {requirement}"
            )


def _day(date: Any) -> str:
    return str(np.datetime_as_string(date, unit="auto"))


def read_history(table: Any, label: str) -> History:
    """`table` is an array, nested lists, or a pandas Series or DataFrame."""
    try:
        dated_cells = np.asarray(table).dtype.kind in "Mm"
        values = np.array(table, dtype=float)
    except (TypeError, ValueError):
        dated_cells, values = False, np.zeros(())
    if dated_cells or values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            f"{label} must be a table of numbers, with a row per date and a column per stock; "
            f"put any dates in its index (read_table reads a file so). Got {table!r:.80}"
        )
    values = values.reshape(len(values), -1)
    names = [repr(name) for name in getattr(table, "columns", range(1, values.shape[1] + 1))]
    dates = _dates(table)
    if dates is not None:
        if np.isnat(dates).any():
            raise ValueError(f"{label}: a row has no date; remove it")
        order = np.argsort(dates, kind="stable")
        values, dates = values[order], dates[order]
        if (repeated := dates[1:][dates[1:] == dates[:-1]]).size:
            raise ValueError(f"{label}: {_day(repeated[0])} has several rows; keep one per date")
    history = History(values, names, dates)
    history.refuse(np.isinf(values), f"{label} must be finite")
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"{label}: column {name} holds no numbers; leave it out")
        if len(column) > 20 and (np.diff(column) == 1).all():
            raise ValueError(f"{label}: column {name} only counts the rows; leave it out")
    return history


def _dates(table: Any) -> np.ndarray | None:
    index = getattr(table, "index", None)
    if index is not None and hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    # `values` is in UTC where the index has a time zone.
    dates = np.asarray(getattr(index, "values", 0))
    return dates if dates.dtype.kind == "M" else None


def read_prices(table: Any) -> History:
    """`read_history` for prices, which are positive."""
    history = read_history(table, "prices")
    history.refuse(history.values <= 0, "prices must be above 0; are these returns?")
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
