"""Columns of numbers from CSV, TSV and Excel files, as people save them."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ..atomic import PathLike
from ..text import decode, naming, read_bytes
from . import totals
from .columns import date_column, find, is_calendar, listing, number_columns
from .dates import ORDERS, interpretations, is_newest_first, read_dates
from .delimited import read_delimited
from .grid import GLANCE, is_text, label
from .layout import Body, arrange
from .numerals import DASHES, Cell, is_missing, proven_marks, read_numbers
from .workbooks import is_workbook, read_workbook

if TYPE_CHECKING:
    import pandas as pd


class _Table(NamedTuple):
    """The chosen columns as numbers, and the body that they are from, row for row."""

    names: list[str]
    values: Float[np.ndarray, "rows columns"]
    body: Body


def read_column(
    path: PathLike,
    column: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
) -> Float[np.ndarray, " rows"]:
    """The numbers in one column of a CSV, TSV or Excel file.

    `column` may be left out if only one holds numbers. Missing cells are left out, with a warning
    that counts them. Rows keep their order, but dated ones that run newest first are reversed.
    The options are those of `read_table`, and are needed only where an error asks for one.
    """
    wanted = [] if column is None else [column]
    content = read_bytes(path)
    with naming(path):
        body, delimiter = _body(content, wanted, sheet, decimal, header, encoding)
        names = number_columns(body) if column is None else [find(body, column)]
        if len(names) > 1:
            raise ValueError(f"several columns hold numbers; set column to one of {listing(names)}")
        table = _numbers(body, names, delimiter, decimal, "left out")
    _report(path, body.notes)
    values = table.values[~np.isnan(table.values)]
    return values[::-1].copy() if _runs_backwards(table) else values


def read_table(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """Columns of a CSV, TSV or Excel file, as floats.

    A missing cell is NaN, with a warning that counts them. If a column holds dates, they are the
    index, and the oldest row comes first.

    Args:
        path: The file.
        columns: The names to read, in any case; the result spells them as here. By default, every
            column of numbers but those that date or count the rows.
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark, "." or ",".
        dates: The order within a date: "dmy", "mdy" or "ymd".
        header: The number of the row of column names, counting from 1; 0 if there is none.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
    """
    import pandas as pd  # slow to import, and `read_column` does without

    wanted = [] if columns is None else [columns] if isinstance(columns, str) else list(columns)
    content = read_bytes(path)
    with naming(path):
        if dates not in (None, *ORDERS):
            raise ValueError(f"dates must be one of {listing(ORDERS)}, got {dates!r:.80}")
        if columns is not None and not wanted:
            raise ValueError("columns is empty; name some, or leave it out")
        body, delimiter = _body(content, wanted, sheet, decimal, header, encoding)
        names = [find(body, name) for name in wanted] or number_columns(body)
        table = _numbers(body, names, delimiter, decimal, "read as NaN")
        frame = pd.DataFrame(table.values, columns=pd.Index(wanted or names))
        if dated := date_column(table.body, names):
            name, cells = dated
            # A row with neither a date nor a number, such as a subheading, has no place in time.
            empty = np.isnan(table.values).sum(axis=1) == len(names)
            rows = [i for i, cell in enumerate(cells) if not empty[i] or _may_be_date(cell)]
            place = _place(_select(table.body, rows), name)
            moments = read_dates([cells[row] for row in rows], place, dates)
            frame = frame.iloc[rows].set_axis(pd.DatetimeIndex(moments, name=name))
            frame = frame.iloc[:: -1 if is_newest_first(moments) else 1].sort_index(kind="stable")
        elif unread := [name for name in body.columns if name not in names and is_calendar(name)]:
            body.notes.append(
                f"column {unread[0]!r} is not read as dates, so the rows keep the file's order; "
                f"write dates as in 2024-01-31 to have them sorted"
            )
    _report(path, body.notes)
    return frame


def column_names(
    path: PathLike, sheet: str | None, decimal: str | None, header: int | None, encoding: str | None
) -> list[str]:
    """The names of all a table's columns, those that `read_table` would pass over included."""
    return list(_body(read_bytes(path), [], sheet, decimal, header, encoding)[0].columns)


def _may_be_date(cell: Cell) -> bool:
    return not (is_missing(cell) or is_text(cell))


def _report(path: PathLike, notes: list[str]) -> None:
    for note in notes[:10] + [f"and {len(notes) - 10} more notes like these"] * (len(notes) > 10):
        warnings.warn(f"{path}: {note}", stacklevel=3)


def _body(
    content: bytes,
    wanted: list[str],
    sheet: str | None,
    decimal: str | None,
    header: int | None,
    encoding: str | None,
) -> tuple[Body, str]:
    """The file's columns of cells, and its delimiter."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r:.80}')
    if header is not None and (not isinstance(header, int) or header < 0):
        raise ValueError(f"header must be a row number, or 0 for none, got {header!r:.80}")
    wanted = list(map(label, wanted))
    if is_workbook(content):
        grid = read_workbook(content, sheet, wanted)
    elif sheet is not None:
        raise ValueError(f"sheet is {sheet!r}, but the file is text, not a workbook")
    else:
        grid = read_delimited(decode(content, encoding), decimal)
    return arrange(grid, wanted, header), grid.delimiter


def _place(body: Body, name: str) -> Callable[[int], str]:
    return lambda index: f"row {body.numbers[index]}, column {name!r:.40}"


def _select(body: Body, rows: Sequence[int]) -> Body:
    if len(rows) == len(body.numbers):
        return body
    columns = {name: [cells[row] for row in rows] for name, cells in body.columns.items()}
    return body._replace(columns=columns, numbers=[body.numbers[row] for row in rows])


def _numbers(
    body: Body, names: list[str], delimiter: str, decimal: str | None, fate: str
) -> _Table:
    """Read the columns `names`, without the summary rows. `fate` is that of a missing cell."""
    labelled = totals.labels(body)

    def usual_mark() -> str | None:
        marks = set().union(*(proven_marks(cells[:GLANCE]) for cells in body.columns.values()))
        return marks.pop() if len(marks) == 1 else None

    def read(name: str) -> np.ndarray:
        cells = totals.without_labels(body.columns[name], labelled)
        return read_numbers(cells, _place(body, name), decimal, usual_mark, delimiter != ";")

    values = np.column_stack([read(name) for name in names])
    dropped = totals.summary_rows(body, labelled, values)
    rows = np.delete(np.arange(len(values)), dropped).tolist()
    body, values = _select(body, rows), values[rows]
    for name, missing in zip(names, np.isnan(values).T, strict=True):
        if missing.all():
            raise ValueError(f"column {name!r} holds no numbers")
        if missing.any():
            body.notes.append(_missing_note(body, name, np.flatnonzero(missing).tolist(), fate))
    return _Table(names, values, body)


def _missing_note(body: Body, name: str, rows: list[int], fate: str) -> str:
    shown = ", ".join(str(body.numbers[row]) for row in rows[:5]) + ", ..." * (len(rows) > 5)
    dashes = any(body.columns[name][row] in DASHES for row in rows)
    plural = "s" * (len(rows) > 1)
    return (
        f"column {name!r} has {len(rows):,} missing cell{plural} in {len(body.numbers):,} rows, "
        f"{fate} (row{plural} {shown})" + "; where a dash means zero, write 0" * dashes
    )


def _runs_backwards(table: _Table) -> bool:
    """Whether the rows are dated newest first, however the dates are read."""
    if (dated := date_column(table.body, table.names)) is None:
        return False
    try:
        return all(map(is_newest_first, interpretations(dated[1], str, None).values()))
    except ValueError:
        return False  # a sample has no need of its dates
