"""Excel and OpenDocument workbooks, read with calamine."""

import datetime as dt
import io
import zipfile
from collections.abc import Sequence
from typing import Any

from ..._extras import require
from ..text import suggestion
from .grid import GLANCE, Grid, Row, check_size, has_value, key
from .numerals import Cell

MAX_UNPACKED_BYTES = 2**30

_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _COMPOUND))


def read_workbook(content: bytes, sheet: str | None, columns: Sequence[str]) -> Grid:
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
            return _grid(book.get_sheet_by_name(_named(sheet, [each.name for each in sheets])))
        shown = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        return _only({name: _grid(book.get_sheet_by_name(name)) for name in shown}, columns)
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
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


def _only(grids: dict[str, Grid], columns: Sequence[str]) -> Grid:
    tops = {name: grid.rows[:GLANCE] for name, grid in grids.items()}
    usable = [name for name, top in tops.items() if any(map(has_value, top))]
    wanted = set(map(key, columns))
    fitting = [name for name in usable if any(wanted <= set(map(key, row)) for row in tops[name])]
    names = fitting or usable
    if len(names) > 1:
        raise ValueError(
            f"several sheets hold numbers; set sheet to one of {', '.join(map(repr, names))}"
        )
    return grids[names[0]] if names else Grid([], [])


def _grid(sheet: Any) -> Grid:
    if sheet.end is None:
        return Grid([], [])
    height, width = (last + 1 for last in sheet.end)
    check_size(height, height * width)
    rows: list[Row] = []
    numbers = []
    for number, stored in enumerate(sheet.to_python(skip_empty_area=False), 1):
        row = tuple(map(_cell, stored))
        if any(cell != "" for cell in row):
            rows.append(row)
            numbers.append(number)
    return Grid(rows, numbers)


def _cell(stored: object) -> Cell:
    if isinstance(stored, int | float) and not isinstance(stored, bool):
        return float(stored)
    return stored.isoformat() if isinstance(stored, dt.date) else str(stored).strip()
