"""Excel and OpenDocument workbooks, read with calamine."""

import datetime as dt
import io
import posixpath
import re
import zipfile
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

from ..._extras import require
from ..text import suggestion
from .cells import SAMPLE_ROWS, RawTable, check_size, filled, has_value, key
from .numerals import Cell

MAX_UNPACKED_BYTES = 2**30

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _COMPOUND))


def read_workbook(content: bytes, sheet: str | None, columns: Sequence[str]) -> RawTable:
    """The rows of `sheet`; by default, of the only sheet that has numbers and these `columns`."""
    calamine = require("python_calamine", "excel")
    try:
        if content.startswith(_ZIP):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).filelist)
            if unpacked > MAX_UNPACKED_BYTES:
                raise ValueError("the workbook unpacks to more than the limit of 1 GiB")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        if sheet is not None:
            return _table(book, _named(sheet, [each.name for each in sheets]), content)
        shown = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        return _only({name: _table(book, name, content) for name in shown}, columns)
    except (calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
        raise ValueError(
            f"not a readable workbook ({error}); save it as xlsx with no password, or as CSV"
        ) from None


def _named(sheet: str, names: list[str]) -> str:
    matches = [sheet] if sheet in names else [name for name in names if key(name) == key(sheet)]
    if len(matches) != 1:
        raise ValueError(
            f"there is no sheet {sheet!r}{suggestion(sheet, names)}; "
            f"the sheets are {', '.join(map(repr, names))}"
        )
    return matches[0]


def _only(tables: dict[str, RawTable], columns: Sequence[str]) -> RawTable:
    tops = {name: table.rows[:SAMPLE_ROWS] for name, table in tables.items()}
    usable = [name for name, top in tops.items() if any(map(has_value, top))]
    wanted = set(map(key, columns))
    fitting = [name for name in usable if any(wanted <= set(map(key, row)) for row in tops[name])]
    names = fitting or usable
    if len(names) > 1:
        raise ValueError(
            f"several sheets hold numbers; set sheet to one of {', '.join(map(repr, names))}"
        )
    return tables[names[0]] if names else RawTable([], [])


def _table(book: Any, name: str, content: bytes) -> RawTable:
    sheet, failed = book.get_sheet_by_name(name), _failed_cells(content, name)
    corners = [*(failed or ()), *([sheet.end] if sheet.end else [])]
    if not corners:
        return RawTable([], [])
    height, width = (max(along) + 1 for along in zip(*corners, strict=True))
    check_size(height, height * width)
    cells = [list(map(_cell, stored)) for stored in sheet.to_python(skip_empty_area=False)]
    cells += [[] for _ in range(height - len(cells))]
    for row in cells:
        row += [""] * (width - len(row))
    for row, column in _holes(cells) if failed is None else failed:
        cells[row][column] = "#N/A"
    table = RawTable([tuple(row) for row in cells], list(range(1, height + 1)))
    return table.select([index for index, row in enumerate(cells) if filled(row)])


def _failed_cells(content: bytes, sheet: str) -> list[tuple[int, int]] | None:
    """The row and column of each error, and of each formula with no stored value.

    calamine gives these as empty cells, so they are looked up in the sheet's XML. None if the
    workbook is in another format than xlsx.
    """
    if (xml := _sheet_xml(content, sheet)) is None:
        return None
    if not re.search(rb"""t=["']e["']|[<:]f[\s/>]""", xml):
        return []
    failed, row = [], -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        # A row or a cell that gives no position follows the one before it.
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            column = _column_index(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            is_stored = cell.findtext("{*}v") or cell.get("t") in ("str", "inlineStr")
            if cell.get("t") == "e" or (cell.find("{*}f") is not None and not is_stored):
                failed.append((row, column))
        element.clear()
    return failed


def _sheet_xml(content: bytes, sheet: str) -> bytes | None:
    if not content.startswith(_ZIP):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    try:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = {each.get("name"): each for each in book.iterfind(".//{*}sheet")}[sheet]
        link = next(value for name, value in entry.items() if name.endswith("}id"))
        target = {each.get("Id"): each.attrib["Target"] for each in links}[link]
        return archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    except (KeyError, StopIteration):
        return None


def _column_index(reference: str) -> int:
    """0 for the cell A7, and 27 for AB7."""
    number = 0
    for letter in filter(str.isalpha, reference.upper()):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _holes(cells: list[list[Cell]]) -> list[tuple[int, int]]:
    """Empty rows between the numbers of a lone column. Outside xlsx, an error looks like that."""
    numbers = [
        (row, column)
        for row, stored in enumerate(cells)
        for column, cell in enumerate(stored)
        if isinstance(cell, float)
    ]
    if not numbers or max(map(filled, cells)) > 1:
        return []
    (first, column), (last, _) = numbers[0], numbers[-1]
    return [(row, column) for row in range(first, last) if not filled(cells[row])]


def _cell(stored: object) -> Cell:
    if isinstance(stored, int | float) and not isinstance(stored, bool):
        return float(stored)
    return stored.isoformat() if isinstance(stored, dt.date) else str(stored).strip()
