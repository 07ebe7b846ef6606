"""Which row names a table's columns, and where its data start, below titles and metadata."""

import collections
import itertools
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from ..._model.markets.dates.recognition import as_dates, is_time_name
from ..._model.markets.dates.spellings import readings
from .cells import (
    SAMPLE_ROWS,
    RawTable,
    Row,
    filled,
    first_words,
    has_value,
    holds_values,
    is_comment,
    is_text,
    is_value,
    key,
    label,
)
from .numerals import CURRENCY, Cell, is_missing, numeral
from .remarks import is_label

_UNIT = re.compile(rf"[(\[].*[)\]]|(in )?(k|m|T|Mio\.? )?({CURRENCY})( ?(k|m|mn|bn|'?000s?))?|%|-?")
# The labels of rows that describe a series. Any other is skipped too, but with a note.
_METADATA = re.compile(
    r"decimals?|dezimalstellen|units?|einheit|(unit )?multiplier|dimension|currency|ticker|symbol",
    re.IGNORECASE,
)


class Heading(NamedTuple):
    """The indices of the row of names, if there is one, and of the first row of data."""

    row: int | None
    start: int


def find_heading(
    table: RawTable, wanted: Sequence[str], header: int | None, notes: list[str]
) -> Heading:
    """The heading at row number `header`; or else the one with the `wanted` names, or the first."""
    if header is None:
        heading = _with_names(table, wanted, _guess(table))
    elif header == 0:
        heading = Heading(None, 0)
    elif header in table.numbers:
        heading = Heading(table.numbers.index(header), table.numbers.index(header) + 1)
    else:
        raise ValueError(f"header is {header}, but row {header} is empty or past the end")
    row, start = heading
    if row is not None and start < len(table.rows) and _holds_units(table.rows[start]):
        notes.append(
            f"row {table.numbers[start]} is skipped as a row of units; nothing is rescaled"
        )
        heading = Heading(row, start + 1)
    if header is None and not wanted and row and _may_be_data(table, row):
        notes.append(
            f"row {table.numbers[row]} is taken for the column's name, and the row above it for "
            f"a title; name the column to confirm this"
        )
    return _above_first_date(table, heading, header is None, notes)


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
        if other != heading.row and all(map(is_text, lower[1:])) and _are_distinct(joined):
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
    while first and not table.follows_gap(first) and not has_value(table.rows[first - 1]):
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


def _guess(table: RawTable) -> Heading:
    """The heading is the text above the columns of numbers and dates."""
    top = table.rows[:SAMPLE_ROWS]
    data = [index for index, row in enumerate(top) if has_value(row)]
    if not data:
        return Heading(0, 1) if top else Heading(None, 0)
    width = statistics.median_high(filled(top[index]) for index in data)
    columns = itertools.zip_longest(*(top[index] for index in data), fillvalue="")
    valued = [position for position, cells in enumerate(columns) if holds_values(cells)]
    # For each row, how many of the columns of values it has text over.
    heads = [sum(is_text(row[each]) for each in valued if each < len(row)) for row in top]

    if (row := _below_settings(table, data, heads, width)) is not None:
        return Heading(row, row + 1)
    first = data[0]
    texts = [index for index in range(first) if not all(map(is_missing, top[index]))]
    is_widest = all(filled(top[index]) < filled(top[first]) for index in texts)
    if is_widest and _has_numbers_for_names(top[first], heads[first]):
        return Heading(first, first + 1)
    if not texts:
        return Heading(None, 0)
    row = texts[-1]
    while row - 1 in texts and _is_faulty_data(table, row, heads[row], width):
        row -= 1
    touches_data = not table.follows_gap(row + 1)
    is_title = filled(top[row]) == 1 and top[row][0] != "" and width > 1 + touches_data
    return Heading(None if is_title else row, row + 1)


def _below_settings(table: RawTable, data: list[int], heads: list[int], width: int) -> int | None:
    """A heading below lines such as "Year, 2024", which hold values and are no table yet."""
    records = 0
    for index in range(data[0], data[-1]):
        row, above = table.rows[index], table.rows[:index]
        records += is_value(row[0]) and filled(row) > 1
        if records > 1:  # A table has begun, so any heading further down is another's.
            return None
        if index in data or filled(row) < max(width, 2):
            continue
        labelled = all(is_text(each[0]) for each in above) and heads[index] > max(heads[:index])
        stands_out = heads[index] > 1 or table.follows_gap(index)
        is_early = index < len(data) / 2 + 2
        if filled(row) > max(map(filled, above)) or (labelled and stands_out and is_early):
            return index
    return None


def _is_faulty_data(table: RawTable, index: int, heads: int, width: int) -> bool:
    """Whether a row of text is a first row of data with a fault, and the names are above it."""
    row, above = table.rows[index], table.rows[index - 1]
    if table.follows_gap(index) or filled(above) < filled(row) or is_comment(above):
        return False
    if _holds_units(row):
        return True
    if width > 1:
        return heads < 2
    # A title has several words, and a name seldom begins with a figure.
    return " " not in first_words(above) or bool(re.match(r"\W*\d|#", first_words(row)))


def _has_numbers_for_names(row: Row, heads: int) -> bool:
    """Whether `row` is a heading of years, of the 0, 1, 2 that pandas writes, or of both kinds."""
    first, *names = map(label, row)
    figures = [name for name in names if is_value(name)]
    if is_value(first) or not all(name.isdecimal() for name in figures):
        return False
    if first == "" and names == [str(count) for count in range(len(names))]:
        return True
    years = [int(name) for name in figures if 1900 < int(name) < 2200]
    running = len(years) > 1 and years == list(range(years[0], years[0] + len(figures)))
    return running or (is_text(first) and heads > 0)


def _holds_units(row: Row) -> bool:
    cells = [label(cell) for cell in row]
    # A lone dash in a table of one column is a missing value.
    says_something = any(map(is_text, cells)) or len(cells) > 1
    return says_something and not has_value(row) and all(map(_UNIT.fullmatch, cells))


def _may_be_data(table: RawTable, index: int) -> bool:
    """Whether a lone column's name could as well be a faulty value under the true name."""
    above = table.rows[index - 1]
    lone = filled(table.rows[index]) == filled(above) == 1
    is_name = any(map(is_text, above)) and not is_comment(above)
    return lone and is_name and not table.follows_gap(index)


def _above_first_date(
    table: RawTable, heading: Heading, may_move: bool, notes: list[str]
) -> Heading:
    """Where rows begin with dates, the data start at the first; the labelled rows above describe.

    This is what reads a central bank's metadata, and headings of several rows.
    """
    rows = table.rows[heading.start : heading.start + SAMPLE_ROWS]
    described = len(list(itertools.takewhile(_is_description, rows)))
    corner = "" if heading.row is None else label(table.rows[heading.row][0])
    dates = as_dates([row[0] for row in rows[described:]], corner)
    if dates is None or not any(map(readings, dates[:2])) or max(map(len, rows)) == 1:
        return heading
    start = heading.start + described
    for index in range(heading.start, start):
        row = table.rows[index]
        if any(map(numeral, row)) and not _METADATA.match(label(row[0])):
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


def _is_description(row: Row) -> bool:
    return is_label(row[0], row[1:]) or (row[0] == "" and not has_value(row))


def _merit(row: Row, index: int) -> tuple[int, ...]:
    """How good a row of names this is, the weightiest reason first."""
    corner, names = label(row[0]), [cell for cell in row[1:] if cell != ""]
    return (
        not is_comment(row),
        len(names),
        _are_distinct(names),
        is_time_name(corner),
        not _METADATA.match(corner),
        corner == "",
        # A series' code stands over its description, but a heading under its title.
        -index if corner == "" else index,
    )
