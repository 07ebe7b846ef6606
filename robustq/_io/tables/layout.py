"""Where a table's heading and body are, among titles, comments and footnotes."""

import collections
import itertools
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from .grid import GLANCE, Grid, Row, filled, has_value, is_comment, is_text, is_value, key, label
from .numerals import CURRENCY, Cell, is_missing

_FOOTNOTE = re.compile(
    r"[*©†]|(sources?|notes?|quelle|copyright|generated|exported|end of)\b|\(?\d+ rows", re.I
)
_RULE = re.compile(r"[-=_:+ ]{3,}")
_UNIT = re.compile(rf"[(\[].*[)\]]|(in )?(k|m|T|Mio\.? )?({CURRENCY})( ?(k|m|mn|bn|'?000s?))?|%|-?")


class Body(NamedTuple):
    """Named columns of equal length, and each row's number in the file."""

    columns: dict[str, Sequence[Cell]]
    numbers: list[int]
    unnamed: set[str]
    notes: list[str]


def arrange(grid: Grid, wanted: Sequence[str], header: int | None) -> Body:
    """Cut `grid` into columns. One with no heading is named by its letter, as in a spreadsheet."""
    grid = _without_rules(grid)
    if header is None:
        heading, start = _find_heading(grid, wanted)
    elif header == 0:
        heading, start = None, 0
    elif header in grid.numbers:
        heading = grid.numbers.index(header)
        start = heading + 1
    else:
        raise ValueError(f"header is {header}, but row {header} is empty or past the end")
    notes = []
    if heading is not None and start < len(grid.rows) and _holds_units(grid.rows[start]):
        notes.append(f"row {grid.numbers[start]} is skipped as a row of units; nothing is rescaled")
        start += 1
    if header is None and not wanted and heading and _may_be_data(grid, heading):
        notes.append(
            f"row {grid.numbers[heading]} is taken for the column's name, and the row above it for "
            f"a title; name the column to confirm this"
        )
    end = _end(grid, start)
    if end < len(grid.rows) and filled(grid.rows[end - 1]) == 1:
        words = _opening(grid.rows[end])
        if not _FOOTNOTE.match(words) and not is_comment(grid.rows[end]):
            notes.append(f"row {grid.numbers[end]} ({words!r:.40}) is skipped as a footnote")
    kept = [i for i in range(start, end) if not is_comment(grid.rows[i])]
    rows, numbers = [grid.rows[i] for i in kept], [grid.numbers[i] for i in kept]
    if not rows:
        raise ValueError("the table has no rows of data")
    names = [] if heading is None else [label(cell) for cell in grid.rows[heading]]
    if names and grid.row_names and _have_row_names(rows, len(names)):
        names = ["", *names]
    width = len(names) or statistics.mode(map(len, rows))
    _check_lengths(rows, numbers, width, grid.delimiter, bool(names))
    names += [""] * (width - len(names))
    if len(rows[0]) < width:
        rows[0] = (*rows[0], *[""] * (width - len(rows[0])))  # so that every name gets a column
    counts = collections.Counter(names)
    columns, unnamed = {}, set()
    for index, cells in enumerate(
        itertools.islice(itertools.zip_longest(*rows, fillvalue=""), width)
    ):
        name, letter = names[index], _letter(index)
        if not name:
            name = f"({letter})" if letter in counts else letter
            unnamed.add(name)
        elif counts[name] > 1:
            name = f"{name} ({letter})"
        if names[index] or any(cell != "" for cell in cells):
            columns[name] = cells
    return Body(columns, numbers, unnamed, notes)


def _without_rules(grid: Grid) -> Grid:
    """`grid` less the lines of dashes that reports draw under names and above totals."""
    rules = {
        index
        for index in {*range(len(grid.rows))[:GLANCE], *range(len(grid.rows))[-GLANCE:]}
        if _RULE.fullmatch("".join(map(label, grid.rows[index])))
        and not all(map(is_missing, grid.rows[index]))
    }
    if not rules:
        return grid
    kept = [index for index in range(len(grid.rows)) if index not in rules]
    return grid._replace(rows=[grid.rows[i] for i in kept], numbers=[grid.numbers[i] for i in kept])


def _holds_units(row: Row) -> bool:
    cells = [label(cell) for cell in row]
    # A lone dash in a table of one column is a missing value.
    says_something = any(map(is_text, cells)) or len(cells) > 1
    return says_something and not has_value(row) and all(map(_UNIT.fullmatch, cells))


def _may_be_data(grid: Grid, heading: int) -> bool:
    """Whether a lone column's name could as well be a faulty value under the true name."""
    above = grid.rows[heading - 1]
    touches = grid.numbers[heading] == grid.numbers[heading - 1] + 1
    lone = filled(grid.rows[heading]) == filled(above) == 1
    return touches and lone and any(map(is_text, above)) and not is_comment(above)


def _letter(index: int) -> str:
    return (_letter(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _find_heading(grid: Grid, wanted: Sequence[str]) -> tuple[int | None, int]:
    """The index of the heading, if there is one, and of the first row of data."""
    top = grid.rows[:GLANCE]
    heading, start = _guess_heading(top, grid.numbers)
    names = set(map(key, wanted))
    if names and (heading is None or not names <= set(map(key, top[heading]))):
        for index, row in enumerate(top):
            if names <= set(map(key, row)) and (not has_value(row) or any(map(is_value, wanted))):
                return index, index + 1
    return heading, start


def _guess_heading(top: list[Row], numbers: list[int]) -> tuple[int | None, int]:
    data = [index for index, row in enumerate(top) if has_value(row)]
    if not data:
        return (0, 1) if top else (None, 0)
    typical = statistics.median_high(filled(top[index]) for index in data)
    valued = [
        position
        for position, cells in enumerate(
            itertools.zip_longest(*(top[i] for i in data), fillvalue="")
        )
        if sum(map(is_value, cells)) > sum(map(is_text, cells))
    ]

    def heads(row: Row) -> int:
        return sum(is_text(row[position]) for position in valued if position < len(row))

    # Lines such as "Year, 2024" may stand above the heading.
    for index in range(data[0] + 1, data[-1]):
        row, above = top[index], top[:index]
        if index in data or filled(row) < max(typical, 2):
            continue
        labelled = all(is_text(each[0]) and heads(each) < heads(row) for each in above)
        apart = heads(row) > 1 or numbers[index] > numbers[index - 1] + 1
        if filled(row) > max(map(filled, above)) or (
            labelled and apart and index < len(data) / 2 + 2
        ):
            return index, index + 1
    first = data[0]
    texts = [index for index in range(first) if not all(map(is_missing, top[index]))]
    if all(filled(top[i]) < filled(top[first]) for i in texts) and _has_numbers_for_names(
        top[first], heads(top[first])
    ):
        return first, first + 1
    if not texts:
        return None, 0
    heading = texts[-1]
    # What is as wide as the row above it, and heads one column at most, is data with a fault.
    while heading - 1 in texts and numbers[heading] == numbers[heading - 1] + 1:
        row, previous = top[heading], top[heading - 1]
        if typical > 1:
            faulty = heads(row) < 2
        else:  # a title has several words, and a name seldom begins with a figure
            faulty = " " not in _opening(previous) or re.match(r"\W*\d|#", _opening(row))
        faulty = faulty or _holds_units(row)
        if not faulty or filled(previous) < filled(row) or is_comment(previous):
            break
        heading -= 1
    touches = numbers[heading + 1] == numbers[heading] + 1
    is_title = filled(top[heading]) == 1 and top[heading][0] != "" and typical > 1 + touches
    return (None if is_title else heading), heading + 1


def _opening(row: Row) -> str:
    return label(next(cell for cell in row if cell != ""))


def _has_numbers_for_names(row: Row, headed: int) -> bool:
    """Whether `row` is a heading of years, of the 0, 1, 2 that pandas writes, or of both kinds."""
    first, *names = map(label, row)
    figures = [name for name in names if is_value(name)]
    if is_value(first) or not all(name.isdecimal() for name in figures):
        return False
    if first == "" and names == [str(count) for count in range(len(names))]:
        return True
    years = [int(name) for name in figures if 1900 < int(name) < 2200]
    running = len(years) > 1 and years == list(range(years[0], years[0] + len(figures)))
    return running or (is_text(first) and headed > 0)


def _end(grid: Grid, start: int) -> int:
    """The index at which the footnotes begin."""
    end = len(grid.rows)
    for index in range(end - 1, max(start, end - GLANCE), -1):
        row = grid.rows[index]
        words = _opening(row)
        apart = grid.numbers[index] > grid.numbers[index - 1] + 1
        if _FOOTNOTE.match(words) and (":" in words or not has_value(row)):
            end = index
        elif has_value(row):
            break
        elif apart and " " in words and not words[0].isdecimal():
            end = index
    return end


def _have_row_names(rows: list[Row], width: int) -> bool:
    return (
        all(len(row) == width + 1 for row in rows)
        and any(row[-1] != "" for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def _check_lengths(
    rows: list[Row], numbers: list[int], width: int, delimiter: str, headed: bool
) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns."""
    uneven = len(set(map(len, rows))) > 1
    for row, number in zip(rows, numbers, strict=True):
        if len(row) > width:
            cut = re.search(r"(^|,)\D{0,4}\d{1,3},\d{3}(?!\d)", ",".join(map(str, row)))
            slipped = filled(row[width:]) or (cut and uneven and delimiter == ",")
        else:
            slipped = len(row) < width and (delimiter == " " or not headed) and has_value(row)
        if slipped:
            raise ValueError(
                f"row {number} has {len(row)} cells, but the table has {width} columns; put quotes "
                f"around any cell that holds {delimiter!r}, or set header to the row of names"
            )
