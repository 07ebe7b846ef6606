"""Telling the rows that sum a table up from its data, which may itself say "total loss"."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from .grid import GLANCE, is_text, is_value
from .layout import Body
from .numerals import Cell

_TOTAL = (
    r"(?:grand |sub-?)?totals?|totaa?l[et]?|totaux|sum|summ?a|summe|somm[ae]|soma|Σ|gesamt\w*"
    r"|insgesamt|i alt|yhteensä|razem|celkem|toplam|итого|всего|合计|合計|总计|總計|합계"
)
_STATISTIC = r"average|avg|mean|median|count|std\.? ?dev|mittelwert"
_MENTION = re.compile(
    rf"\b(?:{_TOTAL})\b|^(?:all|overall)\b|^(?:{_STATISTIC}|min|max|minimum|maximum)\W*$", re.I
)
_OPENING = re.compile(rf"\W*(?:{_TOTAL}|{_STATISTIC})\b", re.I)
_BARE = re.compile(rf"\W*(?:{_TOTAL})\W*", re.I)


def labels(body: Body) -> dict[int, tuple[str, str]]:
    """The rows that mention a total or a statistic, each with the column and the text that do."""
    found = {}
    for name, cells in body.columns.items():
        # Sifting first spares the search in a long column of numbers.
        words = {cell for cell in cells if isinstance(cell, str) and cell.strip("0123456789.,-")}
        if mentions := set(filter(_MENTION.search, words)):
            found |= {row: (name, str(cell)) for row, cell in enumerate(cells) if cell in mentions}
    return dict(sorted(found.items()))


def without_labels(cells: Sequence[Cell], labelled: dict[int, tuple[str, str]]) -> Sequence[Cell]:
    """A column of numbers with the labels of the closing rows, such as "Total: 12", emptied."""
    end = _closing(labelled, len(cells))
    return [*cells[:end], *("" if is_text(cell) else cell for cell in cells[end:])]


def _closing(labelled: dict[int, tuple[str, str]], count: int) -> int:
    """The first row of the unbroken run of labelled rows that ends the table."""
    while count - 1 in labelled:
        count -= 1
    return count


def summary_rows(body: Body, labelled: dict[int, tuple[str, str]], values: np.ndarray) -> list[int]:
    """The rows to leave out of `values`. Those that arithmetic does not confirm get a note."""
    confirmed = _confirmed(list(labelled), values)
    uses = collections.Counter(text for _, text in labelled.values())
    successes = collections.Counter(labelled[row][1] for row in confirmed)
    closing = _closing(labelled, len(values))
    openings = [row for row, (_, text) in labelled.items() if _OPENING.match(text)]
    footing = next((row for row in openings if row >= closing), len(values))
    of_values = {name: _holds_values(cells) for name, cells in body.columns.items() if labelled}
    dropped, notes = [], body.notes
    for row, (name, text) in labelled.items():
        is_category = uses[text] > 1 and 2 * successes[text] <= uses[text]
        if row in confirmed and not is_category:
            dropped.append(row)
        elif (
            of_values[name]
            or (row >= footing and not is_category)
            or (successes[text] and not is_category)
            or re.search(r"(?i)(grand |sub-?)total", text)
        ):
            dropped.append(row)
            notes.append(f"row {body.numbers[row]} ({text!r:.40}) is left out as a summary row")
        elif _BARE.fullmatch(text) and not is_category:
            notes.append(
                f"row {body.numbers[row]} says {text!r} but is not the sum of other rows, "
                f"so it is read as data; delete it if it is a total"
            )
    if not dropped and _ends_in_bare_sum(body, values):
        fate = "is left out as a total; if it is data, move it up"
        if _is_set_apart(body) or not _are_round(values):
            dropped.append(len(values) - 1)
        else:
            fate = "is read as data, since round numbers often add up; delete it if it is a total"
        notes.append(f"row {body.numbers[-1]} is the sum of the rows above, and {fate}")
    return dropped


def _holds_values(cells: Sequence[Cell]) -> bool:
    return sum(map(is_value, cells[:GLANCE])) > sum(map(is_text, cells[:GLANCE]))


def _confirmed(rows: list[int], values: np.ndarray) -> set[int]:
    """Those of `rows` that equal the sum of their group, or of all the data, in some column."""
    data = np.nan_to_num(values)
    data[rows] = 0
    running = np.cumsum(data, axis=0)
    confirmed, previous = set(), np.zeros(values.shape[1])
    for row in rows:
        sums = np.stack([running[row] - previous, running[row], running[-1]])
        # Cells are often shown rounded, and their total is not the total of what is shown.
        if np.any(np.isclose(sums, values[row], rtol=1e-4, atol=0) & (sums != 0)):
            confirmed.add(row)
        previous = running[row]
    return confirmed


def _ends_in_bare_sum(body: Body, values: np.ndarray) -> bool:
    """Whether the last row is a total with no label, as a spreadsheet's AutoSum leaves it."""
    if len(values) < 3:
        return False
    above, last = np.nan_to_num(values[:-1]), values[-1]
    if _is_set_apart(body):
        equal = np.isclose(above.sum(axis=0), last, rtol=1e-4, atol=0)
        return bool(np.any(equal & (np.count_nonzero(above, axis=0) > 1)))
    # With nothing to set the row apart, only an exact sum of several like amounts is no accident.
    least = 3 if len(body.columns) == values.shape[1] else 5
    several = np.abs(np.sign(above).sum(axis=0)) >= np.maximum(
        np.count_nonzero(above, axis=0), least
    )
    equal = np.isclose(above.sum(axis=0), last, rtol=1e-12, atol=0)
    return bool(np.all(equal & several))


def _is_set_apart(body: Body) -> bool:
    """Whether the last row follows an empty one, or lacks a cell that all the others have."""
    sparse = any(cells[-1] == "" and "" not in cells[:-1] for cells in body.columns.values())
    return sparse or body.numbers[-1] > body.numbers[-2] + 1


def _are_round(values: np.ndarray) -> bool:
    """Whether each column is in steps so coarse, like 10, 20, 30, 60, that a sum may be chance."""
    shares = np.nan_to_num(values) / values[-1]
    fits = [np.isclose(n * shares, np.round(n * shares), rtol=0).all(axis=0) for n in range(1, 31)]
    return bool(np.any(fits, axis=0).all())
