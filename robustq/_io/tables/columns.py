"""Which of a table's columns are meant: by name, or by what they hold."""

import re
from collections.abc import Sequence

from ..text import suggestion
from . import dates
from .grid import GLANCE, key, label
from .layout import Body
from .numerals import Cell, is_missing, numeral

_IDENTIFIER = re.compile(r"row ?names?|unnamed: 0|\.\.\.1|(.*[ _.])?id|#", re.I)
_COUNTER = re.compile(
    r"X|(?i:(.*[ _.])?(index|row|no|nr|num|number|obs|n|i|day|week|month|period|time|step)\.?)"
)
_NO_NAMES = "the table has no column names, so name none, or use a letter: "


def listing(names: Sequence[str]) -> str:
    return ", ".join(f"{name!r:.40}" for name in names[:30]) + ", ..." * (len(names) > 30)


def find(body: Body, wanted: str) -> str:
    """The column called `wanted`: exactly, or but for case and spaces."""
    names = list(body.columns)
    if label(wanted) in names:
        return label(wanted)
    matches = [name for name in names if key(wanted) == key(re.sub(r" \([A-Z]+\)$", "", name))]
    matches = [name for name in names if key(name) == key(wanted)] or matches
    if len(matches) > 1:
        raise ValueError(f"several columns are called {wanted!r}; choose from {listing(matches)}")
    if not matches:
        unnamed = _NO_NAMES if body.unnamed >= set(names) else ""
        raise ValueError(
            f"there is no column {wanted!r}{suggestion(wanted, names)}; "
            f"{unnamed}the columns are {listing(names)}"
        )
    return matches[0]


def _glance(cells: Sequence[Cell]) -> list[Cell]:
    """Some cells from all parts of a column, none of them missing."""
    given = [cell for cell in cells if cell != ""]
    return [cell for cell in given[:: len(given) // GLANCE + 1] if not is_missing(cell)]


def date_column(body: Body, taken: Sequence[str]) -> tuple[str, Sequence[Cell]] | None:
    """The name and the cells of the column that dates the rows, if one not in `taken` does."""
    names = [name for name in body.columns if name not in taken]
    if parts := _date_parts(body, names):
        return parts[0], _joined([body.columns[name] for name in parts])
    in_figures = None
    for name in sorted(names, key=lambda name: not dates.is_date_name(name)):
        cells = body.columns[name]
        sample = _glance(cells)
        if 2 * sum(bool(dates.readings(cell)) for cell in sample) > len(sample):
            return name, cells
        leads = name in body.unnamed and name == names[0] and len(body.columns) > 1
        if in_figures is None and (dates.is_date_name(name) or leads):
            changed = sum(dates.spelled_out(cell, name) != cell for cell in sample)
            # Years that repeat group the rows, and do not order them.
            groups = key(name) == "year" and len(set(cells)) < len(cells)
            if changed > 0.7 * len(sample) and not groups:
                in_figures = name, [dates.spelled_out(cell, name) for cell in cells]
    return in_figures


def _date_parts(body: Body, names: Sequence[str]) -> list[str]:
    """The columns Year, Month and perhaps Day, if dates are spread over them and stand nowhere."""
    by_key = {key(name): name for name in names}
    parts = [by_key[part] for part in ("year", "month", "day") if part in by_key]
    if not by_key.keys() >= {"year", "month"} or any(map(is_calendar, names)):
        return []
    sample = _joined([body.columns[name][:GLANCE] for name in parts])
    return parts if 2 * sum(bool(dates.readings(cell)) for cell in sample) > len(sample) else []


def _joined(parts: list[Sequence[Cell]]) -> list[Cell]:
    return ["-".join(map(label, row)) for row in zip(*parts, strict=True)]


def is_calendar(name: str) -> bool:
    """Whether a column with this name is meant to hold dates, whatever their spelling."""
    return key(name) in ("date", "datum", "dato", "fecha", "timestamp")


def number_columns(body: Body) -> list[str]:
    """The columns that hold mostly numbers, but for those that date or count the rows.

    One that is passed over though it may have been meant is added to the body's notes.
    """
    if len(body.columns) == 1 and not _IDENTIFIER.fullmatch(next(iter(body.columns))):
        return list(body.columns)
    dated = date_column(body, ())
    dating = {*(dated or ())[:1], *_date_parts(body, list(body.columns))}
    names = []
    for name, cells in body.columns.items():
        sample = _glance(cells)
        count = sum(numeral(cell) is not None for cell in sample)
        if name in dating or is_calendar(name) or _holds_years(name, sample):
            continue
        if count and _numbers_the_rows(body, name):
            continue
        if count and 2 * count >= len(sample):
            names.append(name)
        elif 10 * count >= len(sample):
            reason = "holds more text than numbers" if sample else "is empty"
            body.notes.append(f"column {name!r} {reason}, and is not read")
    if not names:
        raise ValueError(
            f"no column holds numbers, apart from dates and row numbers; name the one you mean, "
            f"from {listing(list(body.columns))}"
        )
    return names


def _holds_years(name: str, sample: list[Cell]) -> bool:
    """Whether this is a column of years, or the time axis of an R series, such as 1991.496."""
    return key(name) in ("year", "time") and all(
        re.fullmatch(r"(19|20)\d\d([.,]\d+)?", label(cell)) for cell in sample
    )


def _numbers_the_rows(body: Body, name: str) -> bool:
    if _IDENTIFIER.fullmatch(name):
        return True
    if not all(label(c).isdecimal() for c in _glance(body.columns[name]) if numeral(c)):
        return False
    figures = [text for text in map(label, body.columns[name]) if text.isdecimal()]
    leads = name in body.unnamed and name == next(iter(body.columns))
    if leads and len(body.unnamed) == 1:
        return True
    counts = sorted(map(int, figures))
    counts_up = counts in (list(range(len(counts))), list(range(1, len(counts) + 1)))
    # A few budgets or horizons may be 1, 2, 3 too, so a short count needs its name to say so.
    return counts_up and (leads or len(counts) >= 50 or bool(_COUNTER.fullmatch(name)))
