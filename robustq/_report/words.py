"""A problem's parts and amounts in the words of a reader who has not seen robustq."""

import math
from typing import NamedTuple

import numpy as np

from .._io.formatting import in_words, number, percent
from .._model.constraints import (
    AbstractConstraint,
    Cap,
    ExpectedShortfall,
    Floor,
    Leverage,
    ValueAtRisk,
    is_total,
)
from .._model.dependence.correlation import ends_of_range
from .._model.distributions.base import AbstractDistribution
from .._model.distributions.compound.law import Compound
from .._model.distributions.elementary import Constant, Uniform
from .._model.distributions.loss import Loss
from .._model.distributions.net import Net
from .._model.distributions.samples import Empirical
from .._model.markets.base import AbstractMarket, BlackScholes
from .._model.markets.multi_asset import MultiAsset
from .._model.problem import Problem
from .._model.utilities import AbstractUtility, Power, WeightedExponential
from .moves import Move

_FIGURES = 5  # Of the budget or the certainty equivalent, whichever is larger.

_INPUTS = {
    "x": "Budget",
    "alpha": "Optimism α",
    "utility.gamma": "Aversion to risk",
    "utility.gammas": "Aversion to risk",
    "market.r": "Interest rate",
    "market.theta": "Market's reward θ",
    "market.b": "Expected returns of stocks",
    "market.sigma": "Volatility of stocks",
    "market.T": "Horizon",
    "dependence.worst": "Correlation in the worst case",
    "dependence.best": "Correlation in the best case",
}
_INPUTS_OF_A_CLAIM = {
    "values": "Every amount in the claim's data",
    "value": "Amount of the claim",
    "low": "Lower end of the claim's range",
    "high": "Upper end of the claim's range",
    "count": "Number of losses",
    "dispersion": "Uncertainty in the number of losses",
    "retention": "Reinsurance retention",
    "limit": "Reinsurance limit",
    "share": "Share of losses kept",
}
_LIMITS = {
    Floor: "Floor",
    Cap: "Cap",
    ValueAtRisk: "Value-at-Risk",
    ExpectedShortfall: "Expected shortfall",
    Leverage: "Limit on stocks",
}
_INPUTS_OF_A_LIMIT = {"level": "its probability", "wealth": "its amount", "ratio": "its share"}


class Money(NamedTuple):
    """Writes every amount on a page with the same number of decimals."""

    decimals: int

    @classmethod
    def near(cls, size: float) -> "Money":
        return cls(max(_FIGURES - 1 - math.floor(math.log10(size or 1)), 0))

    def __call__(self, amount: float, sign: str = "") -> str:
        if not math.isfinite(amount):
            return "unknown" if math.isnan(amount) else f"{'-' * (amount < 0)}∞"
        rounded = round(amount, self.decimals) + 0.0  # -0.0 becomes 0.0
        return f"{rounded:{sign if rounded else ''},.{self.decimals}f}"


def name_of_limit(constraint: AbstractConstraint) -> str:
    """What an actuary would call it."""
    name = _LIMITS.get(type(constraint), type(constraint).__name__)
    return f"{name} on total wealth" if is_total(constraint) else name


def limit(constraint: AbstractConstraint) -> str:
    """What the constraint asks, as a sentence."""
    subject = "Portfolio plus claim" if is_total(constraint) else "The portfolio"
    ending = ", however the two move together." if is_total(constraint) else "."
    match constraint:
        case Leverage(ratio=ratio):
            return f"At most {percent(ratio)} of the portfolio is ever in stocks, long or short."
        case Floor(wealth=AbstractDistribution() as law):
            return f"The portfolio does at least as well as a benchmark, {amount(law)}."
        case Floor(wealth=wealth):
            asked = f"never ends below {number(wealth)}"
        case Cap(wealth=wealth):
            asked = f"never ends above {number(wealth)}"
        case ValueAtRisk(level=level, wealth=wealth):
            asked = f"ends below {number(wealth)} with a chance of at most {chance(float(level))}"
        case ExpectedShortfall(level=level, wealth=wealth):
            asked = f"averages at least {number(wealth)} in the worst {percent(level)} of outcomes"
        case _:
            return repr(constraint)
    return f"{subject} {asked}{ending}"


def chance(probability: float) -> str:
    """`1 in 200` where that is exact, and otherwise a percentage."""
    odds = 1 / probability if probability else math.nan
    is_round = 2 <= odds < math.inf and math.isclose(odds, round(odds), rel_tol=1e-6)
    return f"1 in {round(odds):,}" if is_round else percent(probability)


def amount(law: AbstractDistribution) -> str:
    """A law, as a phrase that names an amount of money."""
    match law:
        case Constant(value=value):
            return f"a sure {number(value)}"
        case Uniform(low=low, high=high):
            return f"an amount spread evenly from {number(low)} to {number(high)}"
        case Empirical(values=values):
            least, most = (
                number(np.min(np.asarray(values)), 4),
                number(np.max(np.asarray(values)), 4),
            )
            return f"an amount drawn from a sample of {values.size:,} (from {least} to {most})"
        case Loss(amount=paid):
            return f"a payment of {amount(paid)}"
        case Compound(severity=severity, count=count):
            return f"a random number of losses, {number(count)} on average, each {amount(severity)}"
        case Net():
            return _net(law)
    return f"an amount with the law {law!r}"


def _net(law: Net) -> str:
    retention, cover, share = float(law.retention), float(law.limit), float(law.share)
    terms = []
    if retention < math.inf:
        size = "unlimited cover" if cover == math.inf else f"a cover of {number(cover)}"
        terms.append(f"{size} above {number(retention)}")
    if share < 1:
        terms.append(f"a quota share that leaves {percent(share)}")
    if not terms:
        return amount(law.gross)
    link = "; the total is" if isinstance(law.gross, Compound) else ","
    return f"{amount(law.gross)}{link} net of {in_words(terms)}"


def attitude(utility: AbstractUtility) -> str:
    """The utility, by its tolerance of risk."""
    match utility:
        case WeightedExponential(gammas=gammas):
            tolerances = [number(1 / gamma, 4) for gamma in np.asarray(gammas)]
            if len(tolerances) == 1:
                return f"exponential utility, with a risk tolerance of {tolerances[0]}"
            return (
                f"a blend of exponential utilities, with risk tolerances of {in_words(tolerances)}"
            )
        case Power(gamma=gamma):
            return f"power utility, with a relative risk aversion of {number(gamma)}"
    return repr(utility)


def horizon(market: AbstractMarket) -> str | None:
    """The time to the horizon, if the market states one."""
    if not isinstance(market, BlackScholes | MultiAsset):
        return None
    return f"{number(market.T)} {'year' if float(market.T) == 1 else 'years'}"


def cases(problem: Problem) -> tuple[str, str]:
    """How the claim moves with the portfolio in the worst case, and in the best."""
    worst, best = ends_of_range(problem.dependence)
    return dependence(worst), dependence(best)


def dependence(correlation: float) -> str:
    """A correlation between claim and portfolio, as a short label."""
    names = {1: "moving together", 0: "independent", -1: "moving opposite ways"}
    return names.get(correlation, f"correlation {number(correlation)}")  # pyright: ignore[reportArgumentType, reportCallIssue]


def moved_input(move: Move, problem: Problem) -> tuple[str, str]:
    """The input's name, and how it moves."""
    part, *steps = move.parameter.split(".")
    name = _INPUTS.get(move.parameter, move.parameter)
    if part == "claim":
        name = _INPUTS_OF_A_CLAIM.get(steps[-1], f"The claim's {steps[-1]}")
    elif part == "constraints":
        owner = name_of_limit(problem.constraints[int(steps[0])])
        name = f"{owner}: {_INPUTS_OF_A_LIMIT.get(steps[-1], steps[-1])}"
    if move.is_relative:
        return name, f"{percent(abs(move.step))} {'larger' if move.step > 0 else 'smaller'}"
    return name, f"{number(abs(move.step))} {'higher' if move.step > 0 else 'lower'}"
