"""Dates in the usual spellings. A whole column is read in one order of day, month and year."""

import datetime as dt
import functools
import re
from collections.abc import Callable, Sequence

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    "jan january januar januari jän janv janvier ene enero gen gennaio janeiro",
    "feb february februar februari févr fév février febrero febbraio fev fevereiro",
    "mar march mär mrz märz mars marts marzo março mrt maart",
    "apr april avr avril abr abril aprile",
    "may mai maj mayo mag maggio maio mei",
    "jun june juni juin junio giu giugno junho",
    "jul july juli juil juillet julio lug luglio julho",
    "aug august augusti augustus août ago agosto",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october okt oktober octobre octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december dez dezember des desember déc décembre dic diciembre dicembre dezembro",
)
_MONTH = {name: number + 1 for number, names in enumerate(_MONTHS) for name in names.split()}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_TIME = re.compile(
    r"(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?"
    r"\s*(?:z|utc|gmt|[a-z]{1,3}t)?\s*(?:[-+]\d\d?:?\d*)?$"  # the time zone
)
_FIGURES = re.compile(r"\d{1,4}([-/.])\s?\d\d?\1\s?\d{1,4}|\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}")
_LENGTHS = range(5, 61)  # Other text is not worth parsing.
_YEARS_AHEAD = 10  # A two-digit year is the latest that is no further in the future.


@functools.lru_cache(maxsize=4096)  # Finding a table's layout asks about the same cells again.
def readings(cell: object) -> dict[str, dt.datetime]:
    """The date that `cell` spells under each order that fits it. A time zone is ignored."""
    if not isinstance(cell, str) or len(cell) not in _LENGTHS:
        return {}
    text, clock = _WEEKDAY.sub("", cell.lower()), dt.timedelta()
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        clock = dt.timedelta(hours=hour, minutes=int(time[2]), seconds=float(time[3] or 0))
        text = text[: time.start()]
    found = {}
    for order, (year, month, day) in _fields(text).items():
        if len(year) in (2, 4) and len(day) <= 2:
            try:
                found[order] = dt.datetime(_full_year(year), int(month), int(day)) + clock
            except (ValueError, OverflowError):
                continue
    return found


def _fields(text: str) -> dict[str, tuple[str, str, str]]:
    """Year, month and day under each order; all alike where the spelling leaves no doubt."""
    text = re.sub(r"^(q[1-4])[- /]?(\d{4})$", r"\2\1", text)
    text = re.sub(r"[年月]", "-", text).rstrip("日").removesuffix("-")
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return dict.fromkeys(ORDERS, (quarter[1], str(3 * int(quarter[2]) - 2), "1"))
    if week := re.fullmatch(r"((?:19|20)\d\d)[- ]?w([0-5]\d)", text):
        monday = dt.date.fromisocalendar(int(week[1]), 1, 1) + dt.timedelta(weeks=int(week[2]) - 1)
        return dict.fromkeys(ORDERS, (str(monday.year), str(monday.month), str(monday.day)))
    figures = re.findall(r"\d+", text)
    if _FIGURES.fullmatch(text):
        if len(figures) == 2:
            month, year = sorted(figures, key=len)
            return dict.fromkeys(ORDERS, (year, month, "1"))
        first, second, third = figures
        if len(first) == 4:
            return dict.fromkeys(ORDERS, (first, second, third))
        orders = (third, second, first), (third, first, second), (first, second, third)
        return dict(zip(ORDERS, orders, strict=True))
    words = re.findall(r"[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(words) != 1 or words[0] not in _MONTH or len(figures) not in (1, 2):
        return {}
    day, year = sorted(figures, key=len) if len(figures) == 2 else ("1", figures[0])
    return dict.fromkeys(ORDERS, (year, str(_MONTH[words[0]]), day))


def _full_year(year: str) -> int:
    latest = dt.date.today().year + _YEARS_AHEAD
    return int(year) if len(year) == 4 else latest - (latest - int(year)) % 100


def interpretations(
    cells: Sequence[object], place: Callable[[int], str], order: str | None
) -> dict[str, list[dt.datetime]]:
    """The column's dates under each order that fits all of it and gives different ones.

    `ValueError` if a cell is no date; `place` turns its index into words for the message.
    """
    known = {cell: readings(cell) for cell in set(cells)}
    fitting = [order] if order else list(ORDERS)
    for index, cell in enumerate(cells):
        if not (remaining := [each for each in fitting if each in known[cell]]):
            reason = f" in the order {' or '.join(fitting)}" if known[cell] else ""
            raise ValueError(f"{place(index)}: {cell!r:.60} is not a date{reason}; correct it")
        fitting = remaining
    # By custom the day comes first with dots, and a short year comes first only with hyphens.
    sample = str(cells[0]).split()[0]
    unusual = {"mdy", "ymd"} if "." in sample else {"ymd"} if "/" in sample else set()
    found: dict[str, list[dt.datetime]] = {}
    for each in [each for each in fitting if each not in unusual] or fitting:
        dates = [known[cell][each] for cell in cells]
        if dates not in found.values():
            found[each] = dates
    return found


def read_dates(
    cells: Sequence[object], place: Callable[[int], str], order: str | None
) -> list[dt.datetime]:
    """The column's dates; `ValueError` if they can be read in two ways."""
    found = interpretations(cells, place, order)
    if len(found) == 1:
        return next(iter(found.values()))
    index = next(i for i, row in enumerate(zip(*found.values(), strict=True)) if len(set(row)) > 1)
    choices = ", or ".join(
        f'dates="{each}" to read {dates[index]:%Y-%m-%d}' for each, dates in found.items()
    )
    raise ValueError(f"{place(index)}: the date {cells[index]!r} is ambiguous; set {choices}")
