"""Columns of numbers from CSV, TSV and Excel files, as people save them."""

import datetime as dt
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..._model.markets.dates.recognition import Dating
from ..._model.markets.dates.spellings import ORDERS, read_dates
from ..atomic import PathLike
from ..text import naming, read_bytes
from .cells import is_text, label
from .columns import date_columns, listing
from .numerals import is_missing
from .records import (
    Name,
    Options,
    Records,
    note_unread_dates,
    read_body,
    read_records,
    report,
    runs_newest_first,
    share_falling,
)

if TYPE_CHECKING:
    import pandas as pd


def read_column(
    path: PathLike,
    column: Name | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
) -> Float[np.ndarray, " rows"]:
    """Read the numbers in one column of a CSV, TSV or Excel file.

    Choose this for a sample, such as a list of losses. For columns whose rows belong together,
    or for prices with their dates, choose `read_table`.

    Args:
        path: The file.
        column: The column's name, in any case. It may be left out if only one holds numbers.
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark, "." or ",".
        header: The number of the row of column names, counting from 1; 0 if there is none.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.

    Returns:
        A NumPy array, in the file's units. Totals are left out, and so are missing cells, with a
        warning that counts them. Rows keep their order, but dated ones that run newest first are
        reversed.

    Raises:
        ValueError: If a cell is no number, or the file can be read in two ways. The message names
            the row, or the option that settles it.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("fires.csv").write_text("No;Loss\\n1;12,5\\n2;40\\nTotal;52,5\\n")
        >>> rq.read_column("fires.csv", "loss").tolist()
        [12.5, 40.0]
    """
    records = read_records(path, [column], Options(sheet, decimal, header, encoding), "left out")
    rows = np.flatnonzero(~np.isnan(records.values[:, 0]))
    is_reversed = runs_newest_first(records, rows, records.body.notes)
    report(path, records.body.notes)
    return records.values[rows[::-1] if is_reversed else rows, 0]


def read_table(
    path: PathLike,
    columns: Sequence[Name] | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """Read columns of numbers from a CSV, TSV or Excel file, keeping each row together.

    Choose this for prices, returns, or losses with their weights, rates or years.

    Args:
        path: The file.
        columns: The names to read, in any case; the result spells them as here. By default, every
            column of numbers but those that date or count the rows. Under a heading of fields and
            tickers, a name is "Close ABC" or ("Close", "ABC").
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark, "." or ",".
        dates: The order within a date: "dmy", "mdy" or "ymd".
        header: The number of the row of column names, counting from 1; 0 if there is none.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.

    Returns:
        A pandas `DataFrame` of floats, without totals. A missing cell is NaN, with a warning that
        counts them. If another column holds dates, they are the index, oldest first.

    Raises:
        ValueError: If a cell is no number or no date, or the file can be read in two ways. The
            message names the row, or the option that settles it.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("fund.csv").write_text("Date,Close\\n2024-01-03,102\\n2024-01-02,100\\n")
        >>> rq.read_table("fund.csv")["Close"].tolist()
        [100.0, 102.0]
    """
    import pandas as pd  # Slow to import, and `read_column` does without.

    wanted = [] if columns is None else [columns] if isinstance(columns, str) else list(columns)
    with naming(path):
        if dates not in (None, *ORDERS):
            raise ValueError(f"dates must be one of {listing(ORDERS)}, got {dates!r:.80}")
        if columns is not None and not wanted:
            raise ValueError("columns is empty; name some, or leave it out")
    records = read_records(path, wanted, Options(sheet, decimal, header, encoding), "read as NaN")
    shown = [label(name) if isinstance(name, tuple | list) else name for name in wanted]
    frame = pd.DataFrame(records.values, columns=pd.Index(shown or records.names))
    if dating := date_columns(records.body, taken=records.names):
        with naming(path):
            rows, moments = _dated_rows(records, dating, dates)
        frame = frame.iloc[rows].set_axis(pd.DatetimeIndex(moments, name=dating.names[0]))
        # Reversing first keeps the rows of one date in the order of time too.
        frame = frame.iloc[:: -1 if share_falling(moments) == 1 else 1].sort_index(kind="stable")
    else:
        note_unread_dates(records, records.body.notes)
    report(path, records.body.notes)
    return frame


def column_names(
    path: PathLike, sheet: str | None, decimal: str | None, header: int | None, encoding: str | None
) -> list[str]:
    """The names of all a table's columns, those that `read_table` would pass over included."""
    return list(
        read_body(read_bytes(path), [], Options(sheet, decimal, header, encoding))[0].columns
    )


def _dated_rows(
    records: Records, dating: Dating, order: str | None
) -> tuple[list[int], list[dt.datetime]]:
    """The rows that have a place in time, and their dates. A subheading has none."""
    is_empty = np.isfinite(records.values).sum(axis=1) == 0
    rows = [
        row
        for row, cell in enumerate(dating.cells)
        if not (is_empty[row] and (is_missing(cell) or is_text(cell)))
    ]
    place = records.body.place(dating.names[0])
    return rows, read_dates([dating.cells[row] for row in rows], lambda i: place(rows[i]), order)
