"""The settings that the page's two sliders offer. Each includes the problem's own."""

from typing import NamedTuple

import numpy as np

from .._io.formatting import number, percent
from .._model.markets.base import BlackScholes
from .._model.markets.multi_asset import MultiAsset
from .._model.problem import Problem
from .._solvers.splits.family import has_splits

# Each pair of stops takes a solve and a hedge. Under a total Value-at-Risk a solve is itself a
# search over many, so the sliders have fewer. Both counts are odd, to have a middle.
_STOPS, _STOPS_WITH_SPLITS = 5, 3
_LEAST_MULTIPLE, _GREATEST_MULTIPLE = 0.5, 1.5
_GREATEST_THETA_FROM_ZERO = 0.4  # No multiple of θ = 0 would be any different.


class Stop(NamedTuple):
    """A place on a slider: its label, and the parameters that it changes."""

    label: str
    changes: dict[str, np.ndarray]


class Slider(NamedTuple):
    """`own` is the index of the stop with the problem's own value."""

    name: str
    title: str
    hint: str
    stops: list[Stop]
    own: int


def sliders(problem: Problem) -> list[Slider]:
    """One for α, and one for the market's reward if the market states that."""
    count = _STOPS_WITH_SPLITS if has_splits(problem) else _STOPS
    reward = _reward(problem, count)
    return [_optimism(problem, count), *([] if reward is None else [reward])]


def _optimism(problem: Problem, count: int) -> Slider:
    """The problem's α takes the place of the nearest stop, but both ends stay."""
    alpha, even = float(problem.alpha), np.linspace(0, 1, count)
    values = sorted({0.0, 1.0, alpha, *np.delete(even, np.abs(even - alpha).argmin()).tolist()})
    stops = [Stop(number(v), {"alpha": np.asarray(v, problem.alpha.dtype)}) for v in values]
    hint = "Optimism of 0 plans for the worst way that claim and market may move, 1 for the best."
    return Slider("alpha", "Optimism α", hint, stops, values.index(alpha))


def _reward(problem: Problem, count: int) -> Slider | None:
    market, middle = problem.market, count // 2
    multiples = np.linspace(_LEAST_MULTIPLE, _GREATEST_MULTIPLE, count).tolist()
    if isinstance(market, BlackScholes):
        theta = np.asarray(market.theta)
        values, own = [theta * multiple for multiple in multiples], middle
        if theta == 0:
            values, own = np.linspace(0, _GREATEST_THETA_FROM_ZERO, count), 0
        stops = [Stop(number(v, 4), {"market.theta": np.asarray(v, theta.dtype)}) for v in values]
        hint = "The reward is the stock's expected return over bonds, divided by its volatility."
        return Slider("reward", "Market's reward θ", hint, stops, own)
    if isinstance(market, MultiAsset):
        r, b = np.asarray(market.r), np.asarray(market.b)
        r = r[:, None] if r.ndim else r
        stops = [Stop(percent(each), {"market.b": r + each * (b - r)}) for each in multiples]
        hint = "The reward is the return of stocks over bonds, as a share of what was assumed."
        return Slider("reward", "Market's reward", hint, stops, middle)
    return None
