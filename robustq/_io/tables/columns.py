"""Which of a table's columns are meant: by name, or by what they hold."""

import itertools
import re
from collections.abc import Sequence

from ..._model.markets.dates.recognition import (
    Dating,
    as_dates,
    as_excel_days,
    find_dates,
    is_date_name,
    is_time_name,
)
from ..text import suggestion
from .cells import SAMPLE_ROWS, Body, key, label
from .numerals import Cell, is_missing, numeral

_IDENTIFIER = re.compile(r"row ?names?|unnamed: 0|\.\.\.1|(.*[ _.])?id|#|(?-i:.*[a-z]I[dD])", re.I)
_COUNTER = re.compile(
    r"X|(?i:(.*[ _.])?(index|row|no|nr|num|number|obs|n|i|day|week|month|period|time|step)\.?)"
)
_LONG_COUNT = 50  # A column that runs 1, 2, 3 this far numbers the rows, whatever its name.
_LISTED = 30  # A message lists this many names at most.


def listing(names: Sequence[str]) -> str:
    """`names` for a message."""
    shown = ", ".join(f"{name!r:.40}" for name in names[:_LISTED])
    return shown + ", ..." * (len(names) > _LISTED)


def find(body: Body, wanted: str) -> str:
    """The column called `wanted`: exactly, but for case and spaces, or by its heading's parts."""
    names = list(body.columns)
    if wanted in names:
        return wanted
    matches = [name for name in names if key(name) == key(wanted)] or [
        name for name in names if _letters(wanted) in _other_names(body.headings[name])
    ]
    # pandas may write one column twice, as the index and as itself.
    if any(body.columns[name] != body.columns[matches[0]] for name in matches[1:]):
        raise ValueError(f"several columns are called {wanted!r}; choose from {listing(matches)}")
    if not matches:
        advice = "the table has no column names, so name none, or use a letter: "
        raise ValueError(
            f"there is no column {wanted!r}{suggestion(wanted, names)}; "
            f"{advice * (body.unnamed >= set(names))}the columns are {listing(names)}"
        )
    return matches[0]


def _other_names(heading: Sequence[str]) -> set[str]:
    """Any one of the cells above a column, or any two, such as a field and a ticker."""
    pairs = map(" ".join, itertools.permutations(heading, 2))
    shortened = [name.partition("/")[0] for name in heading]  # As in "Close/Last".
    return set(map(_letters, [*heading, *pairs, *shortened]))


def _letters(name: str) -> str:
    return re.sub(r"""[-.,:;/|()\[\]'"*]""", "", key(name))


def date_columns(body: Body, taken: Sequence[str] = ()) -> Dating | None:
    """The dates of the rows, if columns that are not in `taken` hold them."""
    columns = {name: cells for name, cells in body.columns.items() if name not in taken}
    first = next(iter(body.columns))
    dating = find_dates(columns, first_may_be_years=first not in taken)
    if dating is None and first in body.unnamed and first in columns and len(body.columns) > 1:
        days = as_excel_days(columns[first])
        return None if days is None else Dating([first], days)
    return dating


def number_columns(body: Body, dating: Dating | None) -> list[str]:
    """The columns that hold mostly numbers, but for those that date or count the rows.

    One that is passed over though it may have been meant is added to the body's notes.
    """
    first, *others = body.columns
    if not (others or _IDENTIFIER.fullmatch(first) or is_date_name(first)):
        return [first]
    names = []
    for name, cells in body.columns.items():
        sample = _sample(cells)
        count = sum(numeral(cell) is not None for cell in sample)
        is_dating = name in dating.names if dating else is_date_name(name)
        if is_dating or _holds_times(name, sample):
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


def _sample(cells: Sequence[Cell]) -> list[Cell]:
    """Some cells from all parts of a column, none of them missing."""
    given = [cell for cell in cells if cell != ""]
    return [cell for cell in given[:: len(given) // SAMPLE_ROWS + 1] if not is_missing(cell)]


def _holds_times(name: str, sample: list[Cell]) -> bool:
    """Whether this is more dates, or years, or the time axis of an R series, such as 1991.496."""
    if as_dates(sample, name) is not None:
        return True
    years = (re.fullmatch(r"(19|20)\d\d([.,]\d+)?", label(c)) for c in sample if numeral(c))
    return is_time_name(name) and all(years)


def _numbers_the_rows(body: Body, name: str) -> bool:
    if _IDENTIFIER.fullmatch(name):
        return True
    if not all(label(c).isdecimal() for c in _sample(body.columns[name]) if numeral(c)):
        return False
    leads = name in body.unnamed and name == next(iter(body.columns))
    if leads and len(body.unnamed) == 1:
        return True
    counts = sorted(int(text) for text in map(label, body.columns[name]) if text.isdecimal())
    counts_up = counts in (list(range(len(counts))), list(range(1, len(counts) + 1)))
    # A few budgets or horizons may be 1, 2, 3 too, so a short count needs its name to say so.
    return counts_up and (leads or len(counts) >= _LONG_COUNT or bool(_COUNTER.fullmatch(name)))
