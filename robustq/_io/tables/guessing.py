"""Guessing the row of column names from the shape of a table alone."""

import itertools
import re
import statistics
from typing import NamedTuple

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
from .numerals import CURRENCY, is_missing, numeral
from .remarks import is_metadata

_UNIT = re.compile(rf"[(\[].*[)\]]|(in )?(k|m|T|Mio\.? )?({CURRENCY})( ?(k|m|mn|bn|'?000s?))?|%|-?")
_MOST_SETTINGS = 5  # A longer run of rows with numbers is a table.


class Heading(NamedTuple):
    """The indices of the row of names, if there is one, and of the first row of data."""

    row: int | None
    start: int


def guess_heading(table: RawTable) -> Heading:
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

    if table.delimiter == " " and (row := _below_sentences(table, data)):
        return Heading(row, row + 1)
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


def _below_sentences(table: RawTable, data: list[int]) -> int | None:
    """Spaces cut sentences into cells too, so the heading is known by the empty row above it."""
    first = next((index for index in data if not any(map(is_text, table.rows[index]))), 0)
    is_heading = first > 1 and first - 1 not in data and table.follows_gap(first - 1)
    return first - 1 if is_heading else None


def _below_settings(table: RawTable, data: list[int], heads: list[int], width: int) -> int | None:
    """A heading below lines such as "Year, 2024", which hold values and are no table yet."""
    for index in range(data[0], data[-1]):
        row, above = table.rows[index], table.rows[:index]
        if index in data or filled(row) < max(width, 2):
            continue
        if _holds_a_table(above, row):
            return None
        labelled = all(is_text(each[0]) for each in above) and heads[index] > max(heads[:index])
        stands_out = heads[index] > 1 or table.follows_gap(index)
        is_early = index < len(data) / 2 + 2
        if filled(row) > max(map(filled, above)) or (labelled and stands_out and is_early):
            return index
    return None


def _holds_a_table(rows: list[Row], later: Row) -> bool:
    """Whether `rows` are a table of their own, and not settings above the heading `later`."""
    if sum(is_value(row[0]) and filled(row) > 1 for row in rows) > 1:
        return True
    names, records = first_records(rows)
    fractions = sum(any(numeral(c) and not label(c).isdecimal() for c in row) for row in records)
    shares_a_name = bool({key(name) for name in names if name} & set(map(key, later)))
    return len(records) > _MOST_SETTINGS or fractions > 1 or (shares_a_name and len(records) > 1)


def first_records(rows: list[Row]) -> tuple[Row, list[Row]]:
    """The first run of rows that hold numbers, and the row of names that it stands under."""
    first = next((index for index, row in enumerate(rows) if any(map(numeral, row))), 0)
    if not first or filled(rows[first - 1]) < max(filled(rows[first]), 2):
        return (), []
    records = itertools.takewhile(lambda row: any(map(numeral, row)), rows[first:])
    return rows[first - 1], list(records)


def _is_faulty_data(table: RawTable, index: int, heads: int, width: int) -> bool:
    """Whether a row of text is a first row of data with a fault, and the names are above it."""
    row, above = table.rows[index], table.rows[index - 1]
    if table.follows_gap(index) or filled(above) < filled(row) or is_comment(above):
        return False
    if holds_units(row):
        return True
    if width > 1:
        return heads < 2
    # A title has several words, and a name seldom begins with a figure.
    return " " not in first_words(above) or bool(re.match(r"\W*\d|#", first_words(row)))


def _has_numbers_for_names(row: Row, heads: int) -> bool:
    """Whether `row` is a heading of years, of the 0, 1, 2 that pandas writes, or of both kinds."""
    first, *names = map(label, row)
    figures = [name for name in names if is_value(name)]
    if is_value(first) or is_metadata(first) or not all(name.isdecimal() for name in figures):
        return False
    if first == "" and names == [str(count) for count in range(len(names))]:
        return True
    years = [int(name) for name in figures if 1900 < int(name) < 2200]
    running = len(years) > 1 and years == list(range(years[0], years[0] + len(figures)))
    return running or (is_text(first) and heads > 0)


def holds_units(row: Row) -> bool:
    """Whether `row` has only units, such as "(EUR m)"."""
    cells = [label(cell) for cell in row]
    # A lone dash in a table of one column is a missing value.
    says_something = any(map(is_text, cells)) or len(cells) > 1
    return says_something and not has_value(row) and all(map(_UNIT.fullmatch, cells))


def may_be_data(table: RawTable, index: int) -> bool:
    """Whether a lone column's name could as well be a faulty value under the true name."""
    above = table.rows[index - 1]
    lone = filled(table.rows[index]) == filled(above) == 1
    is_name = any(map(is_text, above)) and not is_comment(above)
    return lone and is_name and not table.follows_gap(index)
