"""From a file to its rows of numbers: the steps that every reader shares."""

import datetime as dt
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.markets.dates.recognition import is_date_name
from ..._model.markets.dates.spellings import interpretations, readings
from ..._model.warning import warn
from ..._numerics.missing import is_mark
from ..atomic import PathLike
from ..text import decode, naming, read_bytes
from . import totals
from .cells import SAMPLE_ROWS, Body, label
from .columns import date_columns, find, listing, number_columns
from .delimited import read_delimited
from .layout import arrange
from .numerals import DASHES, is_missing, proven_marks, read_numbers
from .remarks import remark_rows
from .workbooks import is_workbook, read_workbook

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
        whole, delimiter = read_body(content, wanted, options)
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
        note_unread_dates(records, notes)
        return False
    cells = [dating.cells[row] for row in rows if readings(dating.cells[row])]
    try:
        shares = [share_falling(each) for each in interpretations(cells, str, None).values()]
    except (ValueError, IndexError):  # No one order fits the dates, or none are left.
        shares = [share_falling([min(readings(cell).values()) for cell in cells])]
    # Of two ways to read the dates, one that puts the rows in order is the right one.
    if max(shares) == 1 and min(shares) > 0 and len(cells) == len(rows):
        return True
    if max(shares) >= _MOSTLY and len(cells) > 2:
        notes.append(
            "the rows seem to run newest first, but some dates are missing, ambiguous or out of "
            "order, so they keep the file's order; if their order matters, use read_table"
        )
    return False


def read_body(content: bytes, wanted: list[str], options: Options) -> tuple[Body, str]:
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


def note_unread_dates(records: Records, notes: list[str]) -> None:
    """Add a note if a column's name promises dates. Call it only where none were found."""
    for name, cells in records.body.columns.items():
        if name not in records.names and is_date_name(name) and not all(map(is_missing, cells)):
            notes.append(
                f"column {name!r} is not read as dates, so the rows keep the file's order; "
                f"write dates as in 2024-01-31 to have them sorted"
            )
            return


def share_falling(dates: Sequence[dt.datetime]) -> float:
    """Of the steps from one date to a different one, the share that go back in time."""
    falls = [later < earlier for earlier, later in itertools.pairwise(dates) if later != earlier]
    return sum(falls) / max(len(falls), 1)
