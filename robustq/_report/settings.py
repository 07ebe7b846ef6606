"""What the page's script needs: for each setting of the sliders, its text and its curves.

All text is written here, so the script only puts it in place and never formats a number.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._io.formatting import percent
from .._solvers.status import Status
from . import words
from .content import Content, headline
from .curves import CHANCES, Curve
from .findings import Answer, Findings
from .words import Money

_FAILURES = {
    Status.INFEASIBLE: "At this setting no portfolio within the budget meets the limits.",
    Status.HEAVY_TAILS: "At this setting the value is infinite, so there is no best portfolio.",
}
_ANY_FAILURE = "At this setting the solver found no answer."
_BAD_YEAR = 0.005
_TICKS = {0.005: "worst<br>1 in 200", 0.1: "worst<br>1 in 10", 0.5: "middle"}
_DECIMALS_UNSEEN = 2  # A quantile of total wealth is good to so many decimals fewer than the rest.


def for_script(found: Findings, stocks: list[str], money: Money) -> Content:
    """`settings` is keyed by the sliders' stops, joined by commas."""
    ticks = _TICKS | {1 - p: text.replace("worst", "best") for p, text in _TICKS.items()}
    worst, best = words.cases(found.solution.problem)
    market_axis = "Market outcome: percentile, from worst to best"
    if stocks:
        name = "the stocks held" if len(stocks) > 1 else stocks[0]
        market_axis = f"Level of {'the stock' if name == 'Stock' else name} (today = 100)"
    return {
        "sliders": [
            {"name": each.name, "own": each.own, "labels": [stop.label for stop in each.stops]}
            for each in found.sliders
        ],
        "settings": {
            ",".join(map(str, stops)): setting(answer, money)
            for stops, answer in found.answers.items()
        },
        "marketAxis": market_axis,
        "cases": [f"Worst case: {worst}", f"Best case: {best}"],
        "scores": _rounded(ndtri(CHANCES)),
        "chances": [percent(chance, 3) for chance in CHANCES],
        "ticks": {"at": _rounded(ndtri(list(ticks))), "text": list(ticks.values())},
    }


def setting(answer: Answer | Status, money: Money) -> Content:
    """`text` is keyed by the `data-figure` of the elements that show it."""
    if isinstance(answer, Status):
        return {"solved": False, "text": {"headline": _FAILURES.get(answer, _ANY_FAILURE)}}
    position = answer.position
    text = {
        "headline": headline(position, money),
        "certainty-equivalent": money(answer.certainty_equivalent),
    }
    if position is not None:
        text |= {"stocks": money(sum(position.stocks)), "bond": money(position.bond)}
        text["leverage"] = percent(position.leverage, 3)
    roughly = Money(max(money.decimals - _DECIMALS_UNSEEN, 0))
    for case, quantiles in zip(("worst", "best"), answer.total_wealth, strict=True):
        text[f"bad-year-{case}"] = roughly(float(np.interp(_BAD_YEAR, CHANCES, quantiles)))
        text[f"middle-{case}"] = roughly(float(np.interp(0.5, CHANCES, quantiles)))
    return {
        "solved": True,
        "text": text,
        "payoff": _curve(answer.payoff),
        "total": [_rounded(quantiles) for quantiles in answer.total_wealth],
        "halfway": answer.halfway and [_curve(curve) for curve in answer.halfway],
    }


def _curve(curve: Curve) -> Content:
    return {"x": _rounded(curve.x), "y": _rounded(curve.y)}


def _rounded(values: Any) -> list[float | None]:
    """To six figures, which keeps the file small. JSON has no NaN."""
    listed = np.asarray(values, float).tolist()
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in listed]
