"""A table before it has a meaning: rows of cells, and what kind of thing each cell is."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._model.markets.dates.spellings import readings
from .numerals import Cell, is_missing, numeral

MAX_ROWS = 5_000_000
MAX_CELLS = 20_000_000

SAMPLE_ROWS = 200
"""How many rows are looked at to tell a table's layout. Every row is then held to it."""

Row = Sequence[Cell]


class RawTable(NamedTuple):
    """The rows that are not empty, each with the number that an editor or a spreadsheet shows.

    `delimiter` is empty for a workbook or a single column. `row_names` says that the first cell of
    each row may be a name that has no heading, as R's `write.table` has it.
    """

    rows: list[Row]
    numbers: list[int]
    delimiter: str = ""
    row_names: bool = False

    def select(self, indices: Sequence[int]) -> "RawTable":
        rows, numbers = [self.rows[i] for i in indices], [self.numbers[i] for i in indices]
        return self._replace(rows=rows, numbers=numbers)

    def follows_gap(self, index: int) -> bool:
        """Whether an empty row stands above the row at `index`."""
        return self.numbers[index] > self.numbers[index - 1] + 1


class Body(NamedTuple):
    """A table's data, as named columns of equal length.

    Attributes:
        columns: The cells under each name.
        numbers: Each row's number in the file.
        headings: The cells above each column, from every row of a heading that has several.
        unnamed: The columns that have no heading, and go by their letters.
        notes: What the user should be told. Each step of the reading adds to it.
    """

    columns: dict[str, Sequence[Cell]]
    numbers: list[int]
    headings: dict[str, list[str]]
    unnamed: set[str]
    notes: list[str]

    def without(self, rows: Sequence[int]) -> "Body":
        if not rows:
            return self
        kept = sorted(set(range(len(self.numbers))) - set(rows))
        columns = {name: [cells[row] for row in kept] for name, cells in self.columns.items()}
        return self._replace(columns=columns, numbers=[self.numbers[row] for row in kept])

    def place(self, name: str) -> Callable[[int], str]:
        """The words for where a cell of column `name` is, given its index."""
        return lambda row: f"row {self.numbers[row]}, column {name!r:.40}"

    def list_rows(self, rows: Sequence[int]) -> str:
        """The words for where `rows` are: "row 3", or "rows 3, 4, ..."."""
        shown = ", ".join(str(self.numbers[row]) for row in rows[:5])
        return f"row{'s' * (len(rows) > 1)} {shown}{', ...' * (len(rows) > 5)}"


def check_size(rows: int, cells: int) -> None:
    """Raise `ValueError` for a table that is past the limits."""
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells")):
        if count > limit:
            raise ValueError(
                f"the table has {count:,} {what}; the limit is {limit:,}: "
                f"save only the rows and columns that you need"
            )


def is_value(cell: Cell) -> bool:
    """Whether `cell` is a number or a date."""
    return bool(numeral(cell) or readings(cell))


def is_text(cell: Cell) -> bool:
    return not (is_missing(cell) or is_value(cell))


def holds_values(cells: Sequence[Cell]) -> bool:
    """Whether a column has more numbers and dates than text."""
    sample = cells[:SAMPLE_ROWS]
    return sum(map(is_value, sample)) > sum(map(is_text, sample))


def is_comment(row: Row) -> bool:
    return isinstance(row[0], str) and row[0].startswith(("# ", "// ", "```"))


def has_value(row: Row) -> bool:
    return bool(row) and not is_comment(row) and any(map(is_value, row))


def filled(row: Row) -> int:
    """How many cells are not empty."""
    return sum(cell != "" for cell in row)


def first_words(row: Row) -> str:
    return label(next(cell for cell in row if cell != ""))


def label(cell: object) -> str:
    """A heading as it is shown: on one line, `<CLOSE>` as `CLOSE`, and a year without its `.0`."""
    if isinstance(cell, tuple | list):
        return " ".join(map(label, cell))
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    text = " ".join(text.removeprefix("# ").split())
    return text[1:-1] if text.startswith("<") and text.endswith(">") else text


def key(name: object) -> str:
    """A name without what people vary in it: case, and the marks between words (R writes dots)."""
    text = unicodedata.normalize("NFKC", label(name))
    return re.sub(r"[\s_]|(?<=[^\W\d])[-.](?=\w)", "", text).casefold()
