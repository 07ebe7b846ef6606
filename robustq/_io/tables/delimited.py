"""CSV and its relatives: finding the delimiter, and splitting with the standard library."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from .cells import SAMPLE_ROWS, RawTable, Row, check_size, has_value, is_text, is_value
from .numerals import numeral

_DECLARATION = re.compile(r'\s*"?sep=(\\t|.)"?[,;\t ]*\n', re.IGNORECASE)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
# How HTML, XML, JSON, PDF and RTF begin. Column names such as <DATE>,<CLOSE> are no tags.
_OTHER_FORMAT = re.compile(
    r"\s*(<[?!]|<\w+(\s[^>]*=|>\s*(<\w+>)*[^<]*</)|<(?i:html|table)\b|[{\[]\s*[\"{\[]|%PDF|{\\rtf)"
)
_LONGEST_LINE = 50_000  # Characters enough to find a delimiter, and within the csv module's limit.
_ONE_COLUMN = "\0"  # a delimiter that no decoded text holds


def read_delimited(text: str, decimal: str | None) -> RawTable:
    """The rows of `text`. `decimal` says whether a comma may lie inside a number."""
    text = _INVISIBLE.sub("", text)
    if _OTHER_FORMAT.match(text):
        raise ValueError("this is not a table of rows and columns; save it as CSV or xlsx")
    if declared := _DECLARATION.match(text):
        delimiter = declared[1].replace("\\t", "\t")
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    else:
        lines = (line[0] for line in re.finditer(r"[^\n]+", text) if line[0].strip())
        delimiter = _delimiter(list(itertools.islice(lines, SAMPLE_ROWS)), decimal)
    count = text.count("\n")
    check_size(count, count + (text.count(delimiter) if delimiter != " " else 0))
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    elif delimiter == _ONE_COLUMN:
        text = re.sub(r'(?m)^""$', "NA", text)  # a missing cell, where an empty line is no row
    rows, numbers = _split(text, delimiter)
    # Between commas, a row with one cell too many is more often a number that was cut in two.
    row_names = delimiter != "," or bool(re.search(r'(?m)^"1",', text[: 2 * _LONGEST_LINE]))
    return RawTable(rows, numbers, delimiter.replace(_ONE_COLUMN, ""), row_names)


def _records(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for record in reader:
            yield start, record
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"row {start}: a quotation mark is not closed, or a cell is too long ({error})"
        ) from None


def _split(text: str, delimiter: str) -> tuple[list[Row], list[int]]:
    if delimiter != " ":
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\n)', '"', text)

    def read(strict: bool) -> tuple[list[Row], list[int]]:
        rows: list[Row] = []
        numbers = []
        for number, record in _records(io.StringIO(text), delimiter, strict):
            if not strict and any("\n" in cell for cell in record):
                raise ValueError(f"row {number}: a quotation mark is not closed")
            if any(row := tuple([cell.strip() for cell in record])):
                rows.append(row)
                numbers.append(number)
        return rows, numbers

    try:
        return read(strict=True)
    except ValueError:
        # Text after a closing quote is harmless, as long as no quote swallows a row.
        return read(strict=False)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    return [
        cell.strip()
        for _, row in _records([line[:_LONGEST_LINE]], delimiter, False)
        for cell in row
    ]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The mark that parts values in most `lines`. Commas and spaces, also in numbers, come last."""

    def splits(delimiter: str) -> list[list[str]]:
        rows = (_cells(line, delimiter) for line in lines if delimiter in line)
        return [row for row in rows if len(row) > 1 and has_value(row)]

    by_comma = splits(",")
    for delimiter in "\t;|":
        rows = splits(delimiter)
        only_padding = all(row[0].endswith((",", ";")) for row in rows)
        if 2 * len(rows) >= len(by_comma) and not only_padding:
            return delimiter
    whole = [index for index, line in enumerate(lines) if is_value(_cells(line, _ONE_COLUMN)[0])]
    if whole and _is_one_column(lines, whole, decimal):
        return _ONE_COLUMN
    by_space = splits(" ")
    # A heading or nothing but numbers shows that spaces part columns, not "12 million".
    spaced = len(by_space) > len(whole) and (
        not has_value(_cells(lines[0], " ")) or all(map(is_value, by_space[0]))
    )
    if spaced and (not by_comma or any(line.startswith('"1" ') for line in lines)):
        return " "
    # Rows of nothing but values outweigh the commas of any sentences above them.
    if sum(not any(map(is_text, row)) for row in by_space) > len(by_comma) + len(whole):
        return " "
    return "," if by_comma else next((d for d in "\t;," if lines and d in lines[-1]), _ONE_COLUMN)


def _is_one_column(lines: list[str], whole: list[int], decimal: str | None) -> bool:
    """Whether the lines at `whole` are single values, so that any comma lies inside a number."""
    others = [line for index, line in enumerate(lines) if index > whole[0] and index not in whole]
    if any(len(row := _cells(line, ",")) > 1 and is_value(row[0]) for line in others):
        return False
    if 2 * len(whole) < len(others):
        return False
    cut = [lines[index] for index in whole if len(_cells(lines[index], ",")) > 1]
    heading = lines[whole[0] - 1] if whole[0] else ""
    names = _cells(heading, ",")
    if len(names) > 1 and ", " not in heading:
        return False
    if not cut:
        return len(names) <= 1 or not has_value(names)
    if len(names) == 1 or len(cut) < len(whole) or any(re.search(r",0\d", line) for line in cut):
        return True
    if decimal:
        return all((each := numeral(line.strip())) and decimal in each.readings for line in cut)
    raise ValueError(
        f"{cut[0].strip()!r} is ambiguous: it may be one number or two columns; set "
        f'decimal="," if the comma is a decimal mark, or decimal="." if it is not'
    )
