"""Rows of a dated table that are remarks and no data: metadata, a dividend, or "High, 103"."""

import re
from collections.abc import Sequence

from ..._model.markets.dates.recognition import Dating
from .cells import Body, holds_values, is_text, is_value, label
from .numerals import Cell, numeral
from .totals import mentions_summary

_EVENT = re.compile(r"dividend|split|distribution|capital gain|ausschüttung", re.IGNORECASE)
# What stands for the date of a record whose date is not known, or is misspelt.
_NO_DATE = re.compile(r"unknown|not known|tb[acd]|pending|various|\d.*\d|.*(19|20)\d\d", re.I)
_METADATA = re.compile(
    r"(decimals?( places)?|dezimalstellen|units?|einheit|(unit )?multiplier|dimension|currency"
    r"|tickers?|symbols?):?",
    re.IGNORECASE,
)


def is_metadata(cell: Cell) -> bool:
    """Whether `cell` is one of the usual labels of the rows that describe a series."""
    return bool(_METADATA.fullmatch(label(cell)))


def is_label(cell: Cell, rest: Sequence[Cell]) -> bool:
    """Whether `cell`, in a date's place, marks a row that is no record; `rest` are its others.

    A record that only lacks its date says so, or has a number and text beside it, as a claim has.
    """
    if cell == "":
        return not any(map(is_value, rest))
    if not isinstance(cell, str) or not is_text(cell):
        return False
    if not any(map(numeral, rest)):
        return any(map(is_text, rest)) or not _NO_DATE.fullmatch(cell)
    is_claim = any(map(is_text, rest))
    return not (is_claim or _NO_DATE.fullmatch(cell) or mentions_summary(cell))


def remark_rows(body: Body, dating: Dating | None) -> list[int]:
    """The rows to leave out, each with a note."""
    if dating is None:
        return []
    others = [cells for name, cells in body.columns.items() if name not in dating.names]
    events = {
        row: cell
        for cells in others
        if _EVENT.search(" ".join(map(str, cells))) and _is_numeric(cells)
        for row, cell in enumerate(cells)
        if _EVENT.search(str(cell))
    }
    if rows := sorted(events):
        body.notes.append(
            f"skipped {body.list_rows(rows)}, with an event ({events[rows[0]]!r:.40}) in place of "
            f"numbers; no price is adjusted for it"
        )
    end = len(body.numbers)
    while end > 1 and is_label(dating.cells[end - 1], [cells[end - 1] for cells in others]):
        end -= 1
    if closing := list(range(end, len(body.numbers))):
        body.notes.append(f"skipped {body.list_rows(closing)} at the end, for want of a date")
    return rows + closing


def _is_numeric(cells: Sequence[Cell]) -> bool:
    # A column of remarks that is otherwise empty has no values, and so is not one.
    return holds_values([cell for cell in cells if not _EVENT.search(str(cell))])
