"""Columns of numbers from CSV, TSV and Excel files, as people save them."""

import datetime as dt
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.markets.dates.recognition import Dating, is_date_name
from ..._model.markets.dates.spellings import ORDERS, interpretations, read_dates, readings
from ..._model.warning import warn
from ..._numerics.missing import is_mark
from ..atomic import PathLike
from ..text import decode, naming, read_bytes
from . import totals
from .cells import SAMPLE_ROWS, Body, is_text, label
from .columns import date_columns, find, listing, number_columns
from .delimited import read_delimited
from .layout import arrange
from .numerals import DASHES, is_missing, proven_marks, read_numbers
from .remarks import remark_rows
from .workbooks import is_workbook, read_workbook

if TYPE_CHECKING:
    import pandas as pd

Name = str | tuple[str, str]
"""A column's name, or its two parts where the heading has two rows, such as field and ticker."""

_MOST_NOTES = 10  # Further warnings about one file are only counted.
_MOSTLY = 0.75  # If this share of the steps between dates go back, the rows are meant to.


class Options(NamedTuple):
    """How to read a file where it does not say; `read_table` explains each."""

    sheet: str | None = None
    decimal: str | None = None
    header: int | None = None
    encoding: str | None = None


class Records(NamedTuple):
    """Chosen columns as numbers, NaN where missing, in the file's order.

    Attributes:
        names: The columns' names in the file.
        values: The numbers, without summary rows and remarks.
        body: The cells of those same rows, and the notes so far.
        all_rows: The number of each row under the heading, the rows that were left out too.
    """

    names: list[str]
    values: Float[np.ndarray, "rows columns"]
    body: Body
    all_rows: list[int]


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
        frame = frame.iloc[:: -1 if _share_falling(moments) == 1 else 1].sort_index(kind="stable")
    else:
        _note_unread_dates(records, records.body.notes)
    report(path, records.body.notes)
    return frame


def read_records(
    path: PathLike, columns: Sequence[Name | None], options: Options, if_missing: str
) -> Records:
    """Read `columns`, or all columns of numbers if there are none.

    None among them stands for the only other column of numbers. `if_missing` is what the notes say
    becomes of a missing cell. The caller gives the notes to `report`.
    """
    wanted = [label(name) for name in columns if name is not None]
    content = read_bytes(path)
    with naming(path):
        whole, delimiter = _body(content, wanted, options)
        body = whole.without(remark_rows(whole, date_columns(whole)))
        names = [find(body, name) for name in wanted]
        if not columns:
            names = number_columns(body, date_columns(body))
        elif None in columns:
            names.insert(columns.index(None), _only_other_column(body, names))
        labels = totals.find_labels(body)
        values = _numbers(body, names, labels, delimiter, options.decimal)
        summaries = totals.summary_rows(body, labels, names, values)
        body, values = body.without(summaries), np.delete(values, summaries, axis=0)
        for name, column in zip(names, values.T, strict=True):
            _note_missing(body, name, np.flatnonzero(np.isnan(column)).tolist(), if_missing)
    return Records(names, values, body, whole.numbers)


def column_names(
    path: PathLike, sheet: str | None, decimal: str | None, header: int | None, encoding: str | None
) -> list[str]:
    """The names of all a table's columns, those that `read_table` would pass over included."""
    return list(_body(read_bytes(path), [], Options(sheet, decimal, header, encoding))[0].columns)


def report(path: PathLike, notes: list[str]) -> None:
    """Give each note about the file as a warning."""
    for note in notes[:_MOST_NOTES]:
        warn(f"{path}: {note}")
    if len(notes) > _MOST_NOTES:
        warn(f"{path}: and {len(notes) - _MOST_NOTES} more notes like these")


def runs_newest_first(records: Records, rows: np.ndarray, notes: list[str]) -> bool:
    """Whether `rows` are dated newest first. Where that is in doubt, they are not, with a note.

    The dates are sought in every column, so that all columns of one file come in the same order.
    """
    if len(records.body.columns) == 1:
        return False
    if (dating := date_columns(records.body)) is None:
        _note_unread_dates(records, notes)
        return False
    cells = [dating.cells[row] for row in rows if readings(dating.cells[row])]
    try:
        shares = [_share_falling(each) for each in interpretations(cells, str, None).values()]
    except (ValueError, IndexError):  # No one order fits the dates, or none are left.
        shares = [_share_falling([min(readings(cell).values()) for cell in cells])]
    # Of two ways to read the dates, one that puts the rows in order is the right one.
    if max(shares) == 1 and min(shares) > 0 and len(cells) == len(rows):
        return True
    if max(shares) >= _MOSTLY and len(cells) > 2:
        notes.append(
            "the rows seem to run newest first, but some dates are missing, ambiguous or out of "
            "order, so they keep the file's order; if their order matters, use read_table"
        )
    return False


def _body(content: bytes, wanted: list[str], options: Options) -> tuple[Body, str]:
    """The file's columns of cells, and its delimiter."""
    sheet, decimal, header, encoding = options
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r:.80}')
    if header is not None and (not isinstance(header, int) or header < 0):
        raise ValueError(f"header must be a row number, or 0 for none, got {header!r:.80}")
    if is_workbook(content):
        table = read_workbook(content, sheet, wanted)
    elif sheet is not None:
        raise ValueError(f"sheet is {sheet!r}, but the file is text, not a workbook")
    else:
        table = read_delimited(decode(content, encoding), decimal)
    return arrange(table, wanted, header), table.delimiter


def _only_other_column(body: Body, taken: list[str]) -> str:
    names = [name for name in number_columns(body, date_columns(body)) if name not in taken]
    if not names:
        raise ValueError(f"no other column than {listing(taken)} holds numbers")
    if len(names) > 1:
        raise ValueError(f"several columns hold numbers; set column to one of {listing(names)}")
    return names[0]


def _numbers(
    body: Body,
    names: list[str],
    labels: dict[int, totals.Label],
    delimiter: str,
    decimal: str | None,
) -> Float[np.ndarray, "rows columns"]:
    def usual_mark() -> str | None:
        marks = set().union(*(proven_marks(cells[:SAMPLE_ROWS]) for cells in body.columns.values()))
        return marks.pop() if len(marks) == 1 else None

    def read(name: str) -> np.ndarray:
        cells = totals.without_labels(body, name, labels)
        return read_numbers(cells, body.place(name), decimal, usual_mark, delimiter != ";")

    values = np.column_stack([read(name) for name in names])
    return np.where(is_mark(values), np.nan, values)


def _note_missing(body: Body, name: str, rows: list[int], if_missing: str) -> None:
    if len(rows) == len(body.numbers):
        raise ValueError(f"column {name!r} holds no numbers")
    if not rows:
        return
    cells = {body.columns[name][row] for row in rows}
    marks = sorted(label(cell) for cell in cells if not is_missing(cell))
    body.notes.append(
        f"column {name!r} has {len(rows):,} missing cell{'s' * (len(rows) > 1)} in "
        f"{len(body.numbers):,} rows, {if_missing} ({body.list_rows(rows)})"
        + "; where a dash means zero, write 0" * bool(cells & DASHES)
        + f"; {' or '.join(marks)} is taken as the mark of a missing value" * bool(marks)
    )


def _note_unread_dates(records: Records, notes: list[str]) -> None:
    for name, cells in records.body.columns.items():
        if name not in records.names and is_date_name(name) and not all(map(is_missing, cells)):
            notes.append(
                f"column {name!r} is not read as dates, so the rows keep the file's order; "
                f"write dates as in 2024-01-31 to have them sorted"
            )
            return


def _dated_rows(
    records: Records, dating: Dating, order: str | None
) -> tuple[list[int], list[dt.datetime]]:
    """The rows that have a place in time, and their dates. A subheading has none."""
    is_empty = np.isnan(records.values).all(axis=1)
    rows = [
        row
        for row, cell in enumerate(dating.cells)
        if not (is_empty[row] and (is_missing(cell) or is_text(cell)))
    ]
    place = records.body.place(dating.names[0])
    return rows, read_dates([dating.cells[row] for row in rows], lambda i: place(rows[i]), order)


def _share_falling(dates: Sequence[dt.datetime]) -> float:
    """Of the steps from one date to a different one, the share that go back in time."""
    falls = [later < earlier for earlier, later in itertools.pairwise(dates) if later != earlier]
    return sum(falls) / max(len(falls), 1)
