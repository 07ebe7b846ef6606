"""Numbers as people write them: either decimal mark, grouped digits, currencies, brackets."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Cell = str | float
"""Text with no space around it, or a number that a workbook stored as one."""

_MISSING = {"", ".", "..", ":", "?", "#n/a", "#nv"}  # Statistical offices write dots and colons.
_MISSING |= {"na", "n/a", "n.a.", "<na>", "nd", "n/d", "nan", "null", "none"}
DASHES = {"-", "--", "–", "—"}

# Typographic minus signs, and the full-width forms of East Asian keyboards.
_LOOKALIKES = {0x2212: "-", 0x2013: "-"} | {
    code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)
}

CURRENCY = (
    r"(?:US|CA|AU|NZ|HK|[ACRS])?\$|[£¥¢₠-₿]|[kK]r\.?|S?Fr\.|zł|Kč|Ft|USD|EUR|GBP|JPY|CHF|CAD|AUD"
    r"|NZD|CNY|RMB|HKD|SGD|INR|DKK|NOK|SEK|PLN|CZK|HUF|BRL|MXN|ZAR|KRW"
)
_UNIT = re.compile(rf"{CURRENCY}|%$|%(?=\)$)")
_SIGNED = re.compile(r"(\(|[-+]?)\s*([\d.,](?:[\d.,'’\s]*[\d.])?(?:[eE][-+]?\d+)?)\s*(\)|-?)")
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_LONGEST_NUMBER = 400  # Characters enough for the largest float, written out.


def _grammar(mark: str, separators: str) -> re.Pattern[str]:
    """Unsigned numbers with this decimal `mark`, and digits in threes or in India's twos."""
    threes = rf"[1-9]\d{{0,2}}([{separators}'’\s])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    whole = rf"(?:\d+|{threes}{lakhs})"
    return re.compile(rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Numeral(NamedTuple):
    """A number's value under each decimal mark that it can be read with, and its currency or %."""

    readings: dict[str, float]
    unit: str = ""


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and (cell.lower() in _MISSING or cell in DASHES)


def numeral(cell: Cell) -> Numeral | None:
    """The ways to read `cell` as a number, or None if there are none."""
    if not isinstance(cell, str):
        return Numeral({".": cell, ",": cell})
    if len(cell) > _LONGEST_NUMBER:
        return None
    # ="12" and '12 are how exports and typists keep a spreadsheet from reformatting a cell.
    text = cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
    text = text.translate(_LOOKALIKES)
    unit = ""
    if found := _UNIT.search(text):
        before, unit, after = text[: found.start()], found[0], text[found.end() :]
        if re.search(r"\d", before) and re.search(r"\d", after):
            return None
        text = (before + after).strip()
        if text in ("-", "-??") and unit != "%":  # zero, in Excel's accounting format
            return Numeral({".": 0.0, ",": 0.0}, unit)
    text = re.sub(r"(?<=\d[.,])(--?|—)(?=\)?$)", "00", text)  # 35,- is a round 35, not -35
    if not (signed := _SIGNED.fullmatch(text)):
        return None
    opening, digits, closing = signed.groups()
    if opening + closing not in ("", "+", "-", "()"):
        return None
    sign = "-" if opening + closing in ("-", "()") else ""
    readings = {}
    for mark, grammar in _GRAMMARS.items():
        if grammar.fullmatch(digits):
            plain = re.sub(rf"[^\d{mark}eE+-]", "", digits).replace(mark, ".")
            mantissa, _, exponent = plain.lower().partition("e")
            readings[mark] = float(f"{sign}{mantissa}e{int(exponent or 0) - 2 * (unit == '%')}")
    return Numeral(readings, unit) if readings else None


def proven_marks(cells: Sequence[Cell]) -> set[str]:
    """The decimal marks that some of `cells` need, if all are numbers or missing."""
    numerals = [numeral(cell) for cell in cells if not is_missing(cell)]
    if None in numerals:
        return set()
    return {mark for each in numerals if each and len(each.readings) == 1 for mark in each.readings}


def read_numbers(
    cells: Sequence[Cell],
    place: Callable[[int], str],
    decimal: str | None,
    usual_mark: Callable[[], str | None],
    point_is_usual: bool,
) -> np.ndarray:
    """A column's values, NaN where missing. `place` names a cell's position for an error.

    The column's own cells settle the decimal mark; failing that `usual_mark`, the mark of the other
    columns. Failing that too, 1.234 has a decimal point if `point_is_usual`, and 1,234 is refused.
    """
    values = _plain_numbers(cells) if decimal != "," else None
    if values is None:
        numerals = _numerals(cells, place)
        mark = decimal or _mark(cells, numerals, place, usual_mark, point_is_usual)
        values = np.full(len(cells), np.nan)
        for index, each in numerals.items():
            if mark not in each.readings:
                raise ValueError(
                    f"{place(index)}: {cells[index]!r} is not a number with decimal {mark!r}"
                )
            values[index] = each.readings[mark]
    for index in np.flatnonzero(np.isinf(values))[:1]:
        raise ValueError(f"{place(int(index))}: {cells[index]!r:.40} is too large a number")
    return values


def _plain_numbers(cells: Sequence[Cell]) -> np.ndarray | None:
    """The quick way for a clean column; None if any cell needs a closer look."""
    texts = [cell for cell in cells if isinstance(cell, str) and cell]
    if not all(map(_PLAIN.fullmatch, texts)):
        return None
    pointed = [text for text in texts if "." in text]
    if pointed and all(map(_LIKE_THOUSANDS.fullmatch, pointed)):
        return None
    return np.array([np.nan if cell == "" else float(cell) for cell in cells])


def _numerals(cells: Sequence[Cell], place: Callable[[int], str]) -> dict[int, Numeral]:
    """Each cell that is not missing, by its index. All must be numbers, in one unit."""
    numerals: dict[int, Numeral] = {}
    first_with_unit: dict[str, int] = {}
    for index, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if (each := numeral(cell)) is None:
            raise ValueError(
                f"{place(index)}: {cell!r:.60} is not a number; correct it or empty the cell "
                f"(if the column names are on another row, set header to that row's number)"
            )
        numerals[index] = each
        if any(each.readings.values()):
            first_with_unit.setdefault(each.unit.rstrip(".").lower(), index)
    if "%" not in first_with_unit:
        first_with_unit.pop("", None)  # a currency is often written on the first row alone
    if len(first_with_unit) > 1:
        first, second, *_ = first_with_unit.values()
        raise ValueError(
            f"{place(second)}: {cells[second]!r} is not in the same unit as {cells[first]!r} "
            f"({place(first)}); convert the column to one unit"
        )
    return numerals


def _mark(
    cells: Sequence[Cell],
    numerals: dict[int, Numeral],
    place: Callable[[int], str],
    usual_mark: Callable[[], str | None],
    point_is_usual: bool,
) -> str:
    """The column's decimal mark, by the rules in `read_numbers`."""
    proof: dict[str, int] = {}
    for index, each in numerals.items():
        if len(each.readings) == 1:
            proof.setdefault(next(iter(each.readings)), index)
    if len(proof) == 2:
        first, second = proof.values()
        raise ValueError(
            f"{place(second)}: {cells[second]!r} and {cells[first]!r} ({place(first)}) have "
            f"different decimal marks; write the whole column with one"
        )
    if proof:
        return next(iter(proof))
    doubtful = [i for i, each in numerals.items() if each.readings["."] != each.readings[","]]
    if not doubtful:
        return "."
    if mark := usual_mark():
        return mark
    texts = [str(cells[index]) for index in doubtful]
    if point_is_usual and all(re.match(r"[-( ]*(US)?[$£][-( ]*\d+,", text) for text in texts):
        return "."  # $1,200 is not a way to write one dollar and twenty cents
    # No format with a decimal point writes both 12.500 and 750; one that groups thousands does.
    grouped = any(text.endswith("0") for text in texts) and any(
        re.fullmatch(r"-?[1-9]\d{0,2}", str(cell)) for cell in cells
    )
    in_money = any(each.unit not in ("", "%", "$", "£") for each in numerals.values())
    if point_is_usual and not (grouped or in_money or any("," in text for text in texts)):
        return "."
    readings = numerals[doubtful[0]].readings
    raise ValueError(
        f"{place(doubtful[0])}: {texts[0]!r} is ambiguous, and no other value tells a decimal mark "
        f'from a thousands separator; set decimal="." to read {readings["."]:g}, or decimal="," to '
        f"read {readings[',']:g}"
    )
