"""Parting a table in memory into its numbers and its dates, wherever it keeps them."""

import datetime as dt
import numbers
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.missing import unmasked
from ..warning import warn
from .dates.recognition import Dating, find_dates, is_date_name
from .dates.spellings import interpretations

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 10**8  # An index of larger numbers than this does not count rows.


class Frame(NamedTuple):
    """A table with its rows in the order given. Only a pandas table has `labels` for them."""

    values: Float[np.ndarray, "rows columns"]
    names: list[str]
    dates: np.ndarray | None
    labels: "pd.Index | None"


def as_frame(table: Any, label: str, periods_per_year: float | None = None) -> Frame:
    """Read an array, masked or not, nested lists, or a pandas or xarray table.

    Dates may be in the index or in a column, as date objects, periods, text or numbers such as
    20240131. `periods_per_year`, if known, settles what the values cannot, such as whether an index
    of 2021, 2022 holds years or row numbers. `label` is the table's name in messages.
    """
    import pandas as pd  # Slow to import, and a problem seldom needs it.

    table = table.to_pandas() if hasattr(table, "coords") else table
    index = table.index if isinstance(table, pd.Series | pd.DataFrame) else None
    columns = _columns(table, label)
    # A lone column holds the numbers, however much they look like dates.
    candidates = _levels(index, yearly=periods_per_year == 1) | (
        columns if len(columns) > 1 else {}
    )
    dating, dates = _dates(candidates, label, periods_per_year)
    if dates is not None:
        _check_dates(dates, label)
    columns = {name: cells for name, cells in columns.items() if name not in dating}
    if not columns:
        raise _refusal(table, label)
    values = [_numbers(cells, f"{label}: column {name}") for name, cells in columns.items()]
    return Frame(np.column_stack(values), list(columns), dates, index)


def _refusal(table: Any, label: str) -> ValueError:
    return ValueError(
        f"{label} must be a table of numbers, with a row per date and a column per stock "
        f"(read_table reads a file so). Got {table!r:.80}"
    )


def _columns(table: Any, label: str) -> dict[str, "pd.Series"]:
    """The columns by the names that messages show: their own in quotes, or else 1, 2, 3."""
    import pandas as pd

    try:
        is_pandas = isinstance(table, pd.Series | pd.DataFrame)
        frame = pd.DataFrame(table if is_pandas else np.asarray(unmasked(table)))
    except (TypeError, ValueError):
        raise _refusal(table, label) from None
    if frame.empty:
        raise _refusal(table, label)
    columns = {}
    for position, name in enumerate(getattr(table, "columns", range(1, frame.shape[1] + 1))):
        shown = f"{name!r} (number {position + 1})" if repr(name) in columns else repr(name)
        columns[shown] = frame.iloc[:, position]
    return columns


def _levels(index: "pd.Index | None", yearly: bool) -> dict[str, "pd.Index"]:
    """The index's levels by name. One that has none is called "time" if it must hold times."""
    if index is None:
        return {}
    is_unix_time = index.dtype.kind == "i" and np.asarray(index).min() > _MOST_ROWS
    nameless = "time" if yearly or is_unix_time else "index"
    return {
        str(name or (f"level {level}" if level else nameless)): index.get_level_values(level)
        for level, name in enumerate(index.names)
    }


def _numbers(cells: "pd.Series", place: str) -> Float[np.ndarray, " rows"]:
    try:
        if cells.dtype.kind not in "Mm":
            return np.where(cells.isna(), np.nan, cells.to_numpy(object)).astype(float)
        reason = "it holds times"
    except (TypeError, ValueError) as error:
        reason = str(error)
    raise ValueError(
        f"{place} must hold numbers ({reason}); leave it out, or read the file with read_table"
    )


def _dates(
    candidates: dict[str, Any], label: str, periods_per_year: float | None
) -> tuple[list[str], np.ndarray | None]:
    """The names of the `candidates` that date the rows, and the dates."""
    import pandas as pd

    for name, cells in candidates.items():
        if isinstance(cells.dtype, pd.PeriodDtype):
            return [name], pd.PeriodIndex(cells).to_timestamp().to_numpy()
        # Dates that repeat may have their times in another column, which is looked for below.
        if cells.dtype.kind == "M" and (cells.is_unique or cells.hasnans):
            moments = pd.DatetimeIndex(cells)
            # A day is the local one. Times are in UTC, where no hour comes twice in autumn.
            local = pd.Series(moments.tz_localize(None))
            is_daily = moments.tz is None or local.equals(local.dt.normalize())
            return [name], (local if is_daily else moments.tz_convert(None)).to_numpy()
    columns = {name: _cells(cells) for name, cells in candidates.items()}
    if dating := find_dates(columns, first_may_be_years=False):
        return dating.names, _parsed(dating, label, periods_per_year)
    for name, cells in columns.items():
        has_year = isinstance(cells[0], str) and re.search(r"\b(19|20)\d\d\b", cells[0])
        if has_year or is_date_name(name):
            warn(
                f"{label}: {name} is not read as dates, so the rows are taken as oldest first; "
                f"convert it with pandas.to_datetime to have them sorted"
            )
    return [], None


def _check_dates(dates: np.ndarray, label: str) -> None:
    if np.isnat(dates).any():
        raise ValueError(f"{label}: a row has no date; remove it")
    distinct, counts = np.unique(dates, return_counts=True)
    if (repeated := distinct[counts > 1]).size:
        raise ValueError(f"{label}: {show_date(repeated[0])} has several rows; keep one per date")


def show_date(date: np.datetime64) -> str:
    """`date` for a message: with its time only if that is not midnight."""
    return str(np.datetime_as_string(date, unit="auto"))


def _cells(column: Any) -> list[str | float]:
    """A pandas column as the text and numbers that a file would hold."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        return column.tolist()
    return [
        "" if missing else _cell(cell) for cell, missing in zip(column, column.isna(), strict=True)
    ]


def _cell(cell: Any) -> str | float:
    if isinstance(cell, numbers.Real):
        return float(cell)
    cell = getattr(cell, "start_time", cell)  # A period begins on its date.
    return cell.isoformat() if isinstance(cell, dt.date) else str(cell).strip()


def _parsed(dating: Dating, label: str, periods_per_year: float | None) -> np.ndarray:
    """The dates. If they can be read in two ways, both must put the rows in the same order."""
    found = interpretations(dating.cells, lambda row: f"{label}, row {row + 1}", None)
    choices = [np.array(dates, "datetime64[us]") for dates in found.values()]
    if any((np.argsort(dates) != np.argsort(choices[0])).any() for dates in choices):
        raise ValueError(
            f"{label}: dates such as {dating.cells[0]!r} are ambiguous, and so is the order of the "
            f"rows; convert them with pandas.to_datetime, giving the format"
        )
    if len(choices) == 1:
        return choices[0]
    if periods_per_year is None:
        raise ValueError(
            f"{label}: dates such as {dating.cells[0]!r} are ambiguous; convert them with "
            f"pandas.to_datetime, giving the format, or give periods_per_year"
        )
    # 01/01, 02/01, 03/01 are days or months: the stated frequency tells which.
    span = (len(choices[0]) - 1) * 365 / periods_per_year
    return min(choices, key=lambda dates: abs(np.ptp(dates) / np.timedelta64(1, "D") - span))
