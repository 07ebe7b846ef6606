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
    first, *names = map(label, table.rows[heading.row])
    rows = _heading_rows(table, heading)
    # The name of the dates may have a row to itself, under the others.
    if rows[-1] < heading.start - 1 and is_time_name(
        own := label(table.rows[heading.start - 1][0])
    ):
        first = own
    if _are_distinct(names) and "" not in names:
        return [first, *names]
    nearest_first = sorted((abs(row - heading.row), row) for row in rows if row != heading.row)
    for _, other in nearest_first:
        upper, lower = (table.rows[index] for index in sorted([other, heading.row]))
        pairs = itertools.zip_longest(_unmerged(upper), map(label, lower), fillvalue="")
        joined = [" ".join(pair).strip() for pair in pairs][1:]
        if all(lower[2:]) and _are_distinct(joined):
            return [first, *joined]
    return [first, *names]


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
    while first:
        above, row = table.rows[first - 1], table.rows[first]
        is_apart = table.follows_gap(first) and filled(row[1:]) not in (0, filled(above[1:]))
        if is_apart or (has_value(above) and not is_metadata(above[0])):  # Tickers may be numbers.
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
    """Where rows have dates, the data start at the first; the labelled rows above it describe.

    This reads a central bank's metadata, and headings of several rows. If `may_move`, the best
    of all those rows gives the names.
    """
    rows = table.rows[heading.start : heading.start + SAMPLE_ROWS]
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    if len(columns) < 2:
        return heading
    for position, cells in enumerate(columns):
        count = _count_labelled(rows, position)
        names = column_names(table, Heading(heading.row, heading.start + count))
        names += [""] * len(columns)
        dates = as_dates(cells[count:], names[position], may_be_years=position == 0)
        if dates is not None and any(map(readings, dates[:2])):
            break
    else:
        # Among mere numbers, only a label that is known is sure to mark no record.
        position, count = 0, _count_labelled(rows, 0)
        if not (any(map(is_metadata, columns[0][:count])) and holds_values(columns[0][count:])):
            return heading
    for index, row in enumerate(rows[:count], heading.start):
        if any(map(numeral, row)) and not any(map(is_metadata, row)):
            words = columns[position][index - heading.start]
            notes.append(f"row {table.numbers[index]} ({words!r:.40}) has no date, and is skipped")
    start = heading.start + count
    if not may_move:
        return Heading(heading.row, start)
    # What was taken for a title above nameless data may be the last row of a heading.
    last = heading.start - 1 if heading.row is None else heading.row
    merits = {
        index: _merit(table.rows[index], index, position)
        for index in (
            range(_heading_rows(table, Heading(last, start))[0], start) if last >= 0 else []
        )
        if index == heading.row or _may_name(table.rows[index], position, len(columns))
    }
    return Heading(max(merits, key=merits.__getitem__, default=None), start)


def _split(row: Row, position: int) -> tuple[Cell, Row]:
    """The cell in the column of dates, and the others."""
    return row[position] if position < len(row) else "", [*row[:position], *row[position + 1 :]]


def _may_name(row: Row, position: int, width: int) -> bool:
    return not filled(row[width:]) and any(map(is_text, _split(row, position)[1]))


def _count_labelled(rows: list[Row], position: int) -> int:
    """How many of the first `rows` have a label, and no date, in the column at `position`."""
    for count, row in enumerate(rows):
        cell, others = _split(row, position)
        is_known = is_metadata(cell) or (cell == "" and is_metadata(row[0]))
        if not (is_known or is_label(cell, others)):
            return count
    return len(rows)


def _merit(row: Row, index: int, position: int) -> tuple[int, ...]:
    """How good a row of names this is, the weightiest reason first."""
    cell, others = _split(row, position)
    corner, names = label(cell), [name for name in others if name != ""]
    return (
        not is_comment(row),
        len(names),
        _are_distinct(names),
        is_time_name(corner),
        not is_metadata(corner),
        corner == "",
        # A series' code stands over its description, but a heading under its title.
        -index if corner == "" else index,
    )
