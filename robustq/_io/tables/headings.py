"""Which row names a table's columns, and where its data start, below titles and metadata."""

import collections
import itertools
from collections.abc import Sequence

from ..._model.markets.dates.recognition import as_dates, is_time_name
from ..._model.markets.dates.spellings import readings
from .cells import (
    SAMPLE_ROWS,
    RawTable,
    Row,
    filled,
    has_value,
    holds_values,
    is_comment,
    is_text,
    is_value,
    key,
    label,
)
from .guessing import Heading, first_records, guess_heading, holds_units, may_be_data
from .numerals import Cell, numeral
from .remarks import is_label, is_metadata


def find_heading(
    table: RawTable, wanted: Sequence[str], header: int | None, notes: list[str]
) -> Heading:
    """The heading at row number `header`; or else the one with the `wanted` names, or the first."""
    if header is None:
        heading = _with_names(table, wanted, guess_heading(table))
    elif header == 0:
        heading = Heading(None, 0)
    elif header in table.numbers:
        heading = Heading(table.numbers.index(header), table.numbers.index(header) + 1)
    else:
        raise ValueError(f"header is {header}, but row {header} is empty or past the end")
    row, start = heading
    if row is not None and start < len(table.rows) and holds_units(table.rows[start]):
        notes.append(
            f"row {table.numbers[start]} is skipped as a row of units; nothing is rescaled"
        )
        heading = Heading(row, start + 1)
    if header is None and not wanted and row and may_be_data(table, row):
        notes.append(
            f"row {table.numbers[row]} is taken for the column's name, and the row above it for "
            f"a title; name the column to confirm this"
        )
    if header is None and not wanted and len(first_records(table.rows[: row or 0])[1]) > 1:
        notes.append(
            f"the numbers above row {table.numbers[row or 0]} are skipped as settings; if they are "
            f"the table, set header to the number of its row of names"
        )
    return _past_metadata(table, heading, header is None, notes)


def column_names(table: RawTable, heading: Heading) -> list[str]:
    """The names in the heading. Where they repeat, as fields over tickers, two rows give them."""
    if heading.row is None:
        return []
    names = [label(cell) for cell in table.rows[heading.row]]
    if _are_distinct(names[1:]) and "" not in names[1:]:
        return names
    for other in sorted(_heading_rows(table, heading), key=lambda row: abs(row - heading.row)):
        upper, lower = (table.rows[index] for index in sorted([other, heading.row]))
        pairs = itertools.zip_longest(_unmerged(upper), map(label, lower), fillvalue="")
        joined = [" ".join(pair).strip() for pair in pairs][1:]
        if other != heading.row and all(lower[1:]) and _are_distinct(joined):
            return [names[0], *joined]
    return names


def cells_above(table: RawTable, heading: Heading) -> list[tuple[str, ...]]:
    """For each column, its cells in all the rows of the heading."""
    rows = [table.rows[index] for index in _heading_rows(table, heading)]
    rows = [_unmerged(row) if row is not rows[-1] else list(map(label, row)) for row in rows]
    return list(itertools.zip_longest(*rows, fillvalue=""))


def _heading_rows(table: RawTable, heading: Heading) -> list[int]:
    """The row of names, and those that touch it and stand over columns: titles do not."""
    if heading.row is None:
        return []
    first = heading.row
    while first and not table.follows_gap(first):
        above = table.rows[first - 1]
        if has_value(above) and not is_metadata(above):  # A ticker may be a number.
            break
        first -= 1
    rows = range(first, heading.start)
    return [index for index in rows if index == heading.row or filled(table.rows[index][1:])]


def _unmerged(row: Row) -> list[str]:
    """A workbook stores a name that spans several columns in the first of them alone."""
    names = [label(cell) for cell in row]
    return [names[0], *itertools.accumulate(names[1:], lambda left, name: name or left)]


def _are_distinct(names: Sequence[Cell]) -> bool:
    return max(collections.Counter(filter(None, names)).values(), default=0) <= 1


def _with_names(table: RawTable, wanted: Sequence[str], guess: Heading) -> Heading:
    """The first row that has all the `wanted` names, if the `guess` lacks them."""
    names = set(map(key, wanted))
    if not names or (guess.row is not None and names <= set(map(key, table.rows[guess.row]))):
        return guess
    for index, row in enumerate(table.rows[:SAMPLE_ROWS]):
        if names <= set(map(key, row)) and (not has_value(row) or any(map(is_value, wanted))):
            return Heading(index, index + 1)
    return guess


def _past_metadata(table: RawTable, heading: Heading, may_move: bool, notes: list[str]) -> Heading:
    """Where rows begin with dates, the data start at the first; the labelled rows above describe.

    This reads a central bank's metadata, and headings of several rows. If `may_move`, the best
    of all those rows gives the names.
    """
    rows = table.rows[heading.start : heading.start + SAMPLE_ROWS]
    if max(map(len, rows), default=0) < 2:
        return heading
    described = len(list(itertools.takewhile(lambda row: is_label(row[0], row[1:]), rows)))
    corner = "" if heading.row is None else label(table.rows[heading.row][0])
    dates = as_dates([row[0] for row in rows[described:]], corner, may_be_years=True)
    if dates is None or not any(map(readings, dates[:2])):
        # Among mere numbers, only a label that is known is sure to mark no record.
        known = len(list(itertools.takewhile(is_metadata, rows)))
        is_numbered = holds_values([row[0] for row in rows[known:]])
        return Heading(heading.row, heading.start + known * is_numbered)
    start = heading.start + described
    for index in range(heading.start, start):
        row = table.rows[index]
        if any(map(numeral, row)) and not is_metadata(row):
            notes.append(f"row {table.numbers[index]} ({row[0]!r:.40}) has no date, and is skipped")
    candidates = [index for index in range(start) if any(map(is_text, table.rows[index][1:]))]
    if heading.row is None or not may_move or heading.row not in candidates:
        return Heading(heading.row, start)
    # Rows above an empty one are titles, or another table.
    block = max(
        (index for index in range(1, heading.row + 1) if table.follows_gap(index)), default=0
    )
    best = max((i for i in candidates if i >= block), key=lambda i: _merit(table.rows[i], i))
    return Heading(best, start)


def _merit(row: Row, index: int) -> tuple[int, ...]:
    """How good a row of names this is, the weightiest reason first."""
    corner, names = label(row[0]), [cell for cell in row[1:] if cell != ""]
    return (
        not is_comment(row),
        len(names),
        _are_distinct(names),
        is_time_name(corner),
        not is_metadata(row),
        corner == "",
        # A series' code stands over its description, but a heading under its title.
        -index if corner == "" else index,
    )
