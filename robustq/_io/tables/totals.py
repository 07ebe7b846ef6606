"""Telling the rows that sum a table up from its data, which may itself say "total loss".

Arithmetic decides first: a total is the sum of other rows. A row that is no such sum is data,
unless it cannot be a record, as when "Total" stands where the others have their dates.
"""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .cells import SAMPLE_ROWS, Body, holds_values, is_text, label
from .numerals import Cell, numeral

_TOTAL = (
    r"(?:grand |sub[- ]?)?totals?|totaa?l[et]?|totaux|sum|summ?a|(?:zwischen)?summe|somm[ae]|soma|Σ"
    r"|(?:carried|brought) forward|übertrag"
    r"|gesamt\w*|insgesamt|i alt|yhteensä|razem|celkem|toplam|итого|всего|合计|合計|总计|總計|합계"
)
_STATISTIC = r"average|avg|mean|median|count|std\.? ?dev|mittelwert"
_MENTION = re.compile(
    rf"\b(?:{_TOTAL})\b|^(?:all|overall)\b|^(?:{_STATISTIC}|min|max|minimum|maximum)\W*$", re.I
)
_SAYS_TOTAL = re.compile(rf"\b(?:{_TOTAL})\b", re.I)
_OPENS_WITH_TOTAL = re.compile(rf"\W*(?:{_TOTAL})\b", re.I)
_ONLY_TOTAL = re.compile(rf"\W*(?:{_TOTAL})\W*", re.I)
_ONLY_STATISTIC = re.compile(rf"(?:{_STATISTIC})\W*", re.I)
_NEVER_DATA = re.compile(r"(grand |sub[- ]?)total", re.I)
_KIND_OF_CLAIM = re.compile(r"total[- ](loss|theft|write|disab\w+)\b|p[eé]r\w+ totale?\b", re.I)

_ROUNDED = 1e-4  # Cells are often shown rounded, and their total is not that of what is shown.
_COARSELY_ROUNDED = 0.01  # The same for a closing row that says only "Total", which gets a note.
_EXACT = 1e-12  # A row that nothing marks as a total must be the sum to the last digit.
_NESTED_TOTALS = 100  # A total may cover this many subtotals.
_COARSEST_STEPS = 30  # Numbers that are all n-ths of the last, up to this n, add up by chance.

Numbers = Float[np.ndarray, "rows columns"]


class Label(NamedTuple):
    """Text that mentions a total or a statistic, and the column that it stands in."""

    column: str
    text: str


def mentions_summary(text: str) -> bool:
    return bool(_MENTION.search(text))


def find_labels(body: Body) -> dict[int, Label]:
    """The label of each row that has one, in the order of the rows."""
    found = {}
    for name, cells in body.columns.items():
        # Sifting first spares the search in a long column of numbers.
        words = {cell for cell in cells if isinstance(cell, str) and cell.strip("0123456789.,-")}
        if mentions := set(filter(mentions_summary, words)):
            found |= {i: Label(name, str(cell)) for i, cell in enumerate(cells) if cell in mentions}
    return dict(sorted(found.items()))


def without_labels(body: Body, name: str, labels: dict[int, Label]) -> list[Cell]:
    """A column of numbers with the labels in it, such as "Total: 12", emptied."""
    cells, closing = list(body.columns[name]), _closing(labels, len(body.numbers))
    for row, (column, _) in labels.items():
        if (column == name or row >= closing) and is_text(cells[row]):
            cells[row] = ""
    return cells


def summary_rows(
    body: Body, labels: dict[int, Label], names: list[str], values: Numbers
) -> list[int]:
    """The rows to leave out of `values`, the columns `names`. Any in doubt get a note."""
    keys = _key_columns(body, labels, names)
    keyless = sorted({row for cells in keys.values() for row in _empty(cells)} - labels.keys())
    terms = _terms_summed(values, [*labels, *keyless])
    # A group of one row is its own sum, but so is a repeated amount: more must speak for a total.
    for row, (_, text) in labels.items():
        if terms.get(row) == 1 and not _SAYS_TOTAL.search(text):
            del terms[row]
    dropped = _labelled_summaries(body, labels, values, terms, keys)
    sums = [row for row in keyless if row in terms]
    if 2 * len(sums) > len(keyless) and any(terms[row] > 1 for row in sums):
        dropped += sums
        body.notes.extend(
            f"row {body.numbers[row]} is the sum of the rows above, and is left out as a total"
            for row in sums
        )
    return dropped or _unmarked_total(body, values)


def _labelled_summaries(
    body: Body,
    labels: dict[int, Label],
    values: Numbers,
    terms: dict[int, int],
    keys: dict[str, Sequence[Cell]],
) -> list[int]:
    """Those of the labelled rows that are no data. `terms` and `keys` are as computed above."""
    uses = collections.Counter(text for _, text in labels.values())
    sums = collections.Counter(text for row, (_, text) in labels.items() if row in terms)
    among_values = {name: holds_values(body.columns[name]) for name, _ in set(labels.values())}
    closing = _closing(labels, len(values))
    dropped = []
    for row, (column, text) in labels.items():
        # The evidence: the arithmetic, the row's other cells, and the words.
        is_sum, sums_several = row in terms, terms.get(row, 0) > 1
        own_keys = [cells[row] for name, cells in keys.items() if name != column]
        has_own_name = any(cell != "" and numeral(cell) is None for cell in own_keys)
        lacks_a_cell = "" in own_keys or np.isnan(values[row]).all()
        is_category = uses[text] > 1 and 2 * sums[text] <= uses[text]
        is_kind_of_claim = bool(_KIND_OF_CLAIM.search(text)) and not lacks_a_cell
        is_record = (
            is_category
            or (has_own_name and not (is_sum and _ONLY_TOTAL.fullmatch(text)))
            or (is_kind_of_claim and (bool(own_keys) or not sums_several))
        )
        cannot_be_record = among_values[column] or bool(_NEVER_DATA.search(text))
        opens_with_total = bool(_OPENS_WITH_TOTAL.match(text))

        place = f"row {body.numbers[row]} ({text!r:.40})"
        if is_sum and (cannot_be_record or not (is_record or is_kind_of_claim)):
            dropped.append(row)
        elif is_record and not cannot_be_record:
            if sums_several and not is_category:
                body.notes.append(f"{place} is the sum of other rows, but is read as a record")
        elif (
            cannot_be_record
            or sums[text]
            or (opens_with_total and lacks_a_cell)
            or (row >= closing and _is_closing_summary(text, row, values, dropped))
        ):
            dropped.append(row)
            body.notes.append(f"{place} is left out as a summary row")
        elif opens_with_total:
            body.notes.append(
                f"{place} is not the sum of other rows, so it is read as data; delete it if it is "
                f"a total"
            )
    return dropped


def _is_closing_summary(text: str, row: int, values: Numbers, dropped: list[int]) -> bool:
    """Whether a labelled row at the end is a statistic, follows a summary, or is nearly the sum."""
    above = np.nansum(np.delete(values[:row], dropped, axis=0), axis=0)
    is_near = row > 1 and np.isclose(above, values[row], rtol=_COARSELY_ROUNDED, atol=0).any()
    return bool(_ONLY_STATISTIC.fullmatch(text) or row - 1 in dropped or is_near)


def _closing(labels: dict[int, Label], count: int) -> int:
    """The first row of the unbroken run of labelled rows that ends the table."""
    while count - 1 in labels:
        count -= 1
    return count


def _empty(cells: Sequence[Cell]) -> list[int]:
    return [row for row, cell in enumerate(cells) if cell == ""]


def _key_columns(
    body: Body, labels: dict[int, Label], amounts: list[str]
) -> dict[str, Sequence[Cell]]:
    """The columns that tell one record from another: claim numbers, names or dates."""
    keys = {}
    for name, cells in body.columns.items():
        if name in amounts or (not labels and "" not in cells):
            continue
        given = [cell for row, cell in enumerate(cells) if cell != "" and row not in labels]
        is_amount = any(numeral(c) and not label(c).isdecimal() for c in given[:SAMPLE_ROWS])
        if 2 * len(given) >= len(cells) and 2 * len(set(given)) > len(given) and not is_amount:
            keys[name] = cells
    return keys


def _terms_summed(values: Numbers, candidates: list[int]) -> dict[int, int]:
    """For each candidate that is a sum in some column, how many rows it is the sum of.

    It may sum the rows since the start or an earlier sum, those up to the next candidate (a pivot
    table's subtotal stands above its group), or all. A candidate that is no sum may be a record,
    so the rows are added up both with and without those.
    """
    amounts = np.nan_to_num(values)
    ordinary = amounts.copy()
    ordinary[candidates] = 0
    # running[i] is the sum of the ordinary rows above row i, and counted[i] their number.
    running = np.cumsum(np.vstack([np.zeros(values.shape[1]), ordinary]), axis=0)
    counted = np.cumsum(np.r_[0, ordinary.any(axis=1)])
    rows, terms = sorted(candidates), {}
    # `unsummed` adds up the candidates so far that are no sums; each start keeps what it was then.
    unsummed = running[0]
    starts = [(0, unsummed)]
    for row, following in zip(rows, [*rows[1:], len(values)], strict=False):
        since = [starts[0], *starts[1:][-_NESTED_TOTALS:]]
        spans = [(start, row, 0) for start, _ in since]
        spans += [(start, row, unsummed - before) for start, before in since]
        spans += [(row, following, 0), (0, len(values), 0)]
        sums = np.array([running[end] - running[start] + extra for start, end, extra in spans])
        equal = (abs(sums - amounts[row]) < _ROUNDED * abs(amounts[row])).any(axis=1)
        if equal.any():
            start, end, extra = spans[int(np.argmax(equal))]
            terms[row] = int(counted[end] - counted[start] + np.any(extra))
            starts.append((row, unsummed))
        else:
            unsummed = unsummed + amounts[row]
    return terms


def _unmarked_total(body: Body, values: Numbers) -> list[int]:
    """The last row, if it is a total with no label, as a spreadsheet's AutoSum leaves it."""
    if len(values) < 3:
        return []
    above, last = np.nan_to_num(values[:-1]), values[-1]
    terms = np.count_nonzero(above, axis=0)
    lacks_a_cell = any(cells[-1] == "" and "" not in cells[:-1] for cells in body.columns.values())
    is_set_apart = lacks_a_cell or body.numbers[-1] > body.numbers[-2] + 1
    if is_set_apart:
        is_sum = np.any(np.isclose(above.sum(axis=0), last, rtol=_ROUNDED, atol=0) & (terms > 1))
    else:
        # Only a sum of several amounts of one sign is no accident; of more, in a full record.
        fewest = 3 if len(body.columns) == values.shape[1] else 5
        several = np.abs(np.sign(above).sum(axis=0)) >= np.maximum(terms, fewest)
        is_sum = np.all(np.isclose(above.sum(axis=0), last, rtol=_EXACT, atol=0) & several)
    if not is_sum:
        return []
    finding = f"row {body.numbers[-1]} is the sum of the rows above, and is"
    if is_set_apart or not _are_round(values):
        body.notes.append(f"{finding} left out as a total; if it is data, move it up")
        return [len(values) - 1]
    body.notes.append(
        f"{finding} read as data, since round numbers often add up; delete it if it is a total"
    )
    return []


def _are_round(values: Numbers) -> bool:
    """Whether each column is in steps so coarse, like 10, 20, 30, 60, that a sum may be chance."""
    shares = np.nan_to_num(values) / values[-1]
    fits = [
        np.isclose(steps * shares, np.round(steps * shares), rtol=0).all(axis=0)
        for steps in range(1, _COARSEST_STEPS + 1)
    ]
    return bool(np.any(fits, axis=0).all())
