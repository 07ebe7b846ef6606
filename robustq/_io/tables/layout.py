"""Cutting the first table of a file into named columns, without its footnotes."""

import collections
import itertools
import re
import statistics
from collections.abc import Sequence

from .cells import (
    SAMPLE_ROWS,
    Body,
    RawTable,
    Row,
    filled,
    first_words,
    has_value,
    is_comment,
    is_text,
    is_value,
    key,
    label,
)
from .guessing import Heading
from .headings import cells_above, column_names, find_heading
from .numerals import is_missing

_FOOTNOTE = re.compile(
    r"[*©†]|(sources?|notes?|quelle|copyright|generated|exported|downloaded|end of)\b|\(?\d+ rows",
    re.IGNORECASE,
)
_RULED_LINE = re.compile(r"[-=_:+ ]{3,}")
_TITLE_ROWS = 3  # A second table may have this many lines of title.


def arrange(table: RawTable, wanted: Sequence[str], header: int | None) -> Body:
    """The first table's columns. One with no heading goes by its letter, as in a spreadsheet."""
    notes: list[str] = []
    table = _without_ruled_lines(table)
    heading = find_heading(table, wanted, header, notes)
    names, above = column_names(table, heading), cells_above(table, heading)
    data = _without_footnotes(_first_table(table, heading, notes), notes)
    data = data.select([index for index, row in enumerate(data.rows) if not is_comment(row)])
    if not data.rows:
        raise ValueError("the table has no rows of data")
    if names and table.row_names and _have_row_names(data.rows, len(names)):
        names, above = ["", *names], [(), *above]
    width = len(names) or statistics.mode(map(len, data.rows))
    _check_lengths(data, width, is_headed=bool(names))

    body = Body({}, data.numbers, {}, set(), notes)
    counts = collections.Counter(names)
    columns = itertools.zip_longest([""] * width, *data.rows, fillvalue="")
    for index, (_, *cells) in enumerate(itertools.islice(columns, width)):
        name, letter = names[index] if names else "", _letter(index)
        if not name and not any(cell != "" for cell in cells):
            continue
        if not name:
            name = f"({letter})" if letter in counts else letter
            body.unnamed.add(name)
        elif counts[name] > 1:
            name = f"{name} ({letter})"
        body.columns[name] = cells
        body.headings[name] = list(filter(None, above[index])) if index < len(above) else []
    return body


def _letter(index: int) -> str:
    return (_letter(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _without_ruled_lines(table: RawTable) -> RawTable:
    """`table` less the lines of dashes that reports draw under names and above totals."""
    indices = range(len(table.rows))
    ruled = {
        index
        for index in {*indices[:SAMPLE_ROWS], *indices[-SAMPLE_ROWS:]}
        if _RULED_LINE.fullmatch("".join(map(label, table.rows[index])))
        and not all(map(is_missing, table.rows[index]))
    }
    return table.select([index for index in indices if index not in ruled]) if ruled else table


def _first_table(table: RawTable, heading: Heading, notes: list[str]) -> RawTable:
    """The rows from the heading to the next table's, without a heading repeated on each page."""
    names = () if heading.row is None else table.rows[heading.row]
    kept: list[int] = []
    for index in range(heading.start, len(table.rows)):
        row = table.rows[index]
        may_be_heading = table.follows_gap(index) or row[:1] == names[:1]
        if not (kept and may_be_heading and (found := _next_heading(table, index, names))):
            kept.append(index)
        elif row == names and has_value(table.rows[index - 1]) and not table.follows_gap(index):
            notes.append(f"row {table.numbers[index]} repeats the column names, and is skipped")
        else:
            notes.append(
                f"another table follows, from row {table.numbers[found]}; only the first is read "
                f"(header={table.numbers[found]} reads the other)"
            )
            is_title = filled(table.rows[kept[-1]]) == 1 < filled(names) and len(kept) > 1
            return table.select(kept[:-1] if is_title and not table.follows_gap(index) else kept)
    return table.select(kept)


def _next_heading(table: RawTable, first: int, names: Row) -> int | None:
    """The index of a second table's heading, if the text that begins at `first` ends in one."""
    following = table.rows[first : first + _TITLE_ROWS + 2]
    texts = list(itertools.takewhile(lambda row: not has_value(row), following))
    if len(texts) in (0, len(following)):
        return None
    row, record = texts[-1], following[len(texts)]
    # A row of data with a fault has no name of the first heading, and one text among its values.
    repeats_a_name = any(a != "" and key(a) == key(b) for a, b in zip(row, names, strict=False))
    heads = {name for name, cell in zip(row, record, strict=False) if is_value(cell)}
    is_heading = repeats_a_name or sum(map(is_text, heads)) > 1
    return first + len(texts) - 1 if is_heading and 2 * filled(row) >= filled(record) else None


def _without_footnotes(data: RawTable, notes: list[str]) -> RawTable:
    """A footnote opens with a word such as "Source", or is a sentence after an empty row."""
    end = count = len(data.rows)
    for index in range(count - 1, max(0, count - SAMPLE_ROWS), -1):
        row, words = data.rows[index], first_words(data.rows[index])
        if _FOOTNOTE.match(words) and (":" in words or not has_value(row)):
            end = index
        elif has_value(row):
            break
        elif data.follows_gap(index) and " " in words and not words[0].isdecimal():
            end = index
    # Under a lone column, a sentence could as well be a faulty value.
    if end < count and filled(data.rows[end - 1]) == 1:
        words = first_words(data.rows[end])
        if not _FOOTNOTE.match(words) and not is_comment(data.rows[end]):
            notes.append(f"row {data.numbers[end]} ({words!r:.40}) is skipped as a footnote")
    return data.select(range(end))


def _have_row_names(rows: list[Row], width: int) -> bool:
    return (
        all(len(row) == width + 1 for row in rows)
        and any(row[-1] != "" for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def _check_lengths(data: RawTable, width: int, is_headed: bool) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns."""
    uneven = len(set(map(len, data.rows))) > 1
    for row, number in zip(data.rows, data.numbers, strict=True):
        if len(row) > width:
            # 1,200 without quotes is two cells, which an empty last column would hide.
            cut = re.search(r"(^|,)\D{0,4}\d{1,3},\d{3}(?!\d)", ",".join(map(str, row)))
            slipped = filled(row[width:]) or (cut and uneven and data.delimiter == ",")
        else:
            may_skip_cells = data.delimiter == " " or not is_headed
            slipped = len(row) < width and may_skip_cells and has_value(row)
        if slipped:
            raise ValueError(
                f"row {number} has {len(row)} cells, but the table has {width} columns; put quotes "
                f"around any cell that holds {data.delimiter!r}, or set header to the row of names"
            )
