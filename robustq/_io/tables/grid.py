"""A table before it has a meaning: rows of cells, and what kind of thing each cell is."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .dates import readings
from .numerals import Cell, is_missing, numeral

MAX_ROWS = 5_000_000
MAX_CELLS = 20_000_000

GLANCE = 200
"""How many rows are looked at to tell a table's layout. Every row is then held to it."""

Row = Sequence[Cell]


class Grid(NamedTuple):
    """The rows that are not empty, each with the number that an editor or a spreadsheet shows.

    `delimiter` is empty for a workbook or a single column. `row_names` says that the first cell of
    each row may be a name that has no heading, as R's `write.table` has it.
    """

    rows: list[Row]
    numbers: list[int]
    delimiter: str = ""
    row_names: bool = False


def check_size(rows: int, cells: int) -> None:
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


def is_comment(row: Row) -> bool:
    return isinstance(row[0], str) and row[0].startswith(("# ", "// ", "```"))


def has_value(row: Row) -> bool:
    return bool(row) and not is_comment(row) and any(map(is_value, row))


def filled(row: Row) -> int:
    return sum(cell != "" for cell in row)


def label(cell: object) -> str:
    """A heading as it is shown: on one line, and a year without its `.0`."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return " ".join(text.removeprefix("# ").split())


def key(name: object) -> str:
    """A name without what people vary in it: case, and the marks between words (R writes dots)."""
    text = unicodedata.normalize("NFKC", label(name))
    return re.sub(r"[\s_]|(?<=[^\W\d])[-.](?=\w)", "", text).casefold()
