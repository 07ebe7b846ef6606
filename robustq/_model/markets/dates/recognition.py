"""Which column dates a table's rows. The values decide; a name only settles what they cannot."""

import calendar
import datetime as dt
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .spellings import readings

_SAMPLE = 200  # This many cells tell what a column holds.
_MOST = 0.7  # The share of a column's numbers that must be dates, if its name promises dates.
_SHORTEST_MONTH, _LONGEST_MONTH = 28, 31
# So many numbers in order avoid every weekend by chance once in a thousand times.
_ROWS_THAT_SHOW_A_CALENDAR = 20

_YEAR = r"((?:18|19|20)\d\d)"
_COMPACT = re.compile(
    rf"{_YEAR}(0[1-9]|1[0-2])(?:(0[1-9]|[12]\d|3[01])[ T]*(?:([012]\d):?([0-5]\d):?([0-5]\d)?)?)?"
)
_EXCEL_DAYS = re.compile(r"[1-7]\d{4}([.,]\d+)?")  # 1927 to 2119
_UNIX_TIME = re.compile(r"([3-9]\d{8}|[12]\d{9})(\d{3})?")  # seconds or milliseconds, 1979 to 2065
_FORMATTED = re.compile(r"(\d{4,}|\d\d(?:[.,'\s]\d{3}){2})(?:[.,]00?)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?", re.IGNORECASE)

_DATE_WORD = r"date|.+ dt|\w*datum|dato|fecha|datetime|timestamp"
_PERIOD_WORD = r"day|week|month|quarter|year|period|time|unix|jahr|année|año|anno|år"


class Dating(NamedTuple):
    """The columns that together date the rows, and each row's date as text, if it has one."""

    names: list[str]
    cells: Sequence[Any]


def find_dates(columns: Mapping[str, Sequence[Any]], first_may_be_years: bool) -> Dating | None:
    """The dates in a table whose cells are text or numbers, with the time of day if it is given.

    With `first_may_be_years`, a run such as 2021, 2022, 2023 in the first column needs no name.
    """
    found = {}
    for position, (name, cells) in enumerate(columns.items()):
        if (dates := as_dates(cells, name, first_may_be_years and position == 0)) is not None:
            found[name] = dates

    def drawbacks(name: str) -> tuple[bool, bool, bool]:
        sample = _sample(columns[name])
        only_years = any(re.fullmatch(_YEAR, text) for text in sample)
        return len(set(sample)) == 1, only_years, not is_time_name(name)

    if not any(map(is_date_name, found)) and (spread := _spread_over_columns(columns)):
        return _with_times(spread, columns)
    if not found:
        return _unannounced_excel_days(columns)
    name = min(found, key=drawbacks)
    return _with_times(Dating([name], found[name]), columns)


def as_dates(cells: Sequence[Any], name: str, may_be_years: bool = False) -> Sequence[Any] | None:
    """The column as text that `readings` reads, or None if it holds no dates."""
    sample = _sample(cells)
    if _mostly_dates(sample):
        return cells
    numbers = [text for text in sample if text[0].isdecimal()]
    if 2 * len(numbers) <= len(sample):
        return None
    named = is_time_name(name)
    if all(re.fullmatch(_YEAR, text) for text in numbers):
        years = [int(text) for text in map(_text, cells) if re.fullmatch(_YEAR, text)]
        steps = {later - earlier for earlier, later in itertools.pairwise(years)}
        is_run = may_be_years and len(years) > 2 and steps in ({1}, {-1})
        # Years that repeat group the rows, and do not order them.
        if is_run or (named and len(set(years)) == len(years)):
            return [re.sub(rf"^{_YEAR}$", r"\1-01-01", _text(cell)) for cell in cells]
        return None
    share = sum(_spelled_out(text, name) != text for text in numbers) / len(numbers)
    # Amounts that differ are never all valid dates, such as 20240105, by chance.
    if share > _MOST if named else share == 1 and len(set(numbers)) > 1:
        return [_spelled_out(_text(cell), name) for cell in cells]
    return None


def as_excel_days(cells: Sequence[Any]) -> list[str] | None:
    """The column as dates, if it runs like them in Excel's count of days."""
    if len(cells) < 3 or not all(
        text.isdecimal() and _EXCEL_DAYS.fullmatch(text) for text in map(_text, cells)
    ):
        return None
    texts = list(map(_text, cells))
    steps = [int(later) - int(earlier) for earlier, later in itertools.pairwise(texts)]
    is_run = min(steps) * max(steps) > 0 and max(map(abs, steps)) <= _LONGEST_MONTH
    return [_spelled_out(text, "date") for text in texts] if is_run else None


def _unannounced_excel_days(columns: Mapping[str, Sequence[Any]]) -> Dating | None:
    """Such a run under a name like `Day`, or under any name if it keeps to a calendar."""
    for name, cells in columns.items():
        days = as_excel_days(cells)
        if days is not None and (is_time_name(name) or _keeps_to_a_calendar(days)):
            return Dating([name], days)
    return None


def _keeps_to_a_calendar(days: list[str]) -> bool:
    """Whether the days are all weekdays, or a month apart, as claim numbers would not be."""
    dates = list(map(dt.datetime.fromisoformat, days))
    steps = {abs(later - earlier).days for earlier, later in itertools.pairwise(dates)}
    is_monthly = min(steps) >= _SHORTEST_MONTH and len(steps) > 1
    has_weekend = any(date.weekday() >= calendar.SATURDAY for date in dates)
    return len(dates) >= _ROWS_THAT_SHOW_A_CALENDAR and (is_monthly or not has_weekend)


def is_date_name(name: str) -> bool:
    """Whether the name promises dates, as `TradeDate` does and `Paid to date` does not."""
    words = _words(name)
    is_amount = re.search(r"(?<!^as) (to|at|by|on) ", words)
    return bool(re.fullmatch(rf"(.* )?({_DATE_WORD})|date .*", words)) and not is_amount


def is_time_name(name: str) -> bool:
    """Whether the name promises dates or periods, such as `Accident year`."""
    is_period = re.fullmatch(rf"(\w+ )?({_PERIOD_WORD})", _words(name))
    return is_date_name(name) or bool(is_period)


def _words(name: str) -> str:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", parted)).lower()


def _text(cell: Any) -> str:
    """The cell as text, without what a number format adds to 20240105: a ".0", or separators."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    formatted = _FORMATTED.fullmatch(cell)
    return re.sub(r"\D", "", formatted[1]) if formatted else cell


def _sample(cells: Sequence[Any]) -> list[str]:
    """Cells from all parts of the column, as text, without the empty and the NaN."""
    spaced = map(_text, cells[:: len(cells) // _SAMPLE + 1])
    return [text for text in spaced if text.lower() not in ("", "nan", "na", "n/a", "-")]


def _mostly_dates(sample: Sequence[str]) -> bool:
    return 2 * sum(bool(readings(text)) for text in sample) > len(sample)


def _spelled_out(text: str, name: str) -> str:
    """A date that is written as one number, in ISO form. Anything else comes back as it is."""
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = compact.groups()
        clock = f" {hour}:{minute}:{second or '00'}" if hour else ""
        return f"{year}-{month}-{day or '01'}{clock}"
    # Counts of days and of seconds look like any amount, so they need the name.
    if _EXCEL_DAYS.fullmatch(text) and is_date_name(name):
        return str(dt.datetime(1899, 12, 30) + dt.timedelta(float(text.replace(",", "."))))
    if (unix := _UNIX_TIME.fullmatch(text)) and is_time_name(name):
        since = dt.timedelta(seconds=int(unix[1]), milliseconds=int(unix[2] or 0))
        return str(dt.datetime(1970, 1, 1) + since)
    return text


def _spread_over_columns(columns: Mapping[str, Sequence[Any]]) -> Dating | None:
    """Dates from columns called Year, Month and perhaps Day."""
    by_word = {_words(name): name for name in columns}
    if not by_word.keys() >= {"year", "month"}:
        return None
    names = [by_word[word] for word in ("year", "month", "day") if word in by_word]
    rows = zip(*(columns[name] for name in names), strict=True)
    cells = ["-".join(map(_text, row)) for row in rows]
    return Dating(names, cells) if _mostly_dates(_sample(cells)) else None


def _with_times(dating: Dating, columns: Mapping[str, Sequence[Any]]) -> Dating:
    """`dating` joined with the column of times of day, if there is one."""
    if any(":" in text and "00:00:00" not in text for text in _sample(dating.cells)):
        return dating
    for name, cells in columns.items():
        if name not in dating.names and (times := _as_times(cells, name)) is not None:
            days = (re.sub(r"[T ]00:00:00$", "", _text(cell)) for cell in dating.cells)
            joined = [f"{day} {time}".strip() for day, time in zip(days, times, strict=True)]
            return Dating([*dating.names, name], joined)
    return dating


def _as_times(cells: Sequence[Any], name: str) -> list[str] | None:
    """The column as `9:30:00` and the like, with "" for a missing time; None if it is no times."""
    sample = _sample(cells)
    if sample and all(map(_CLOCK.fullmatch, sample)):
        return [text if _CLOCK.fullmatch(text) else "" for text in map(_text, cells)]
    if not sample or _words(name) not in ("time", "zeit", "uhrzeit"):
        return None
    # 93000 is hhmmss and 930 is hhmm, each with its first zero lost.
    texts = list(map(_text, cells))
    width = 4 if max(map(len, texts)) <= 4 else 6
    figures = [text.zfill(width).ljust(6, "0") for text in texts]
    if all(re.fullmatch(r"([01]\d|2[0-3])([0-5]\d){2}", each) for each in figures):
        return [f"{each[:2]}:{each[2:4]}:{each[4:]}" for each in figures]
    return None
