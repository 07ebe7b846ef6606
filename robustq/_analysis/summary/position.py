"""What to hold today, and what another mix of the stocks would add."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._model.constraints import Leverage
from ..._model.markets.base import AbstractMarket
from ..._model.markets.multi_asset import MultiAsset, restrictions_of
from ..._model.problem import Problem
from ..._solvers.solution import AbstractSolver, Solution
from ..._solvers.status import ConvergenceError
from ..._trading.strategy import Strategy
from ..best_mix import best_mix, with_mix
from .costs import ConstraintCost, variants_of

# An amount below this share of the budget is the hedge's own error, and no loan or short sale.
_NOISE = 1e-7


class Position(NamedTuple):
    """Today's money in each stock and in the bond. A negative amount is a short sale or a loan."""

    stocks: list[float]
    bond: float
    leverage: float  # The money in stocks, long plus short, over wealth.

    @classmethod
    def of(cls, strategy: Strategy) -> "Position":
        budget = float(strategy.solution.problem.x)
        stocks = np.asarray(strategy.holdings(0.0, 1.0), float)
        amounts = np.append(stocks, budget - stocks.sum())
        *stocks, bond = np.where(np.abs(amounts) <= _NOISE * budget, 0, amounts).tolist()
        return cls(stocks, bond, sum(map(abs, stocks)) / budget if budget else 0.0)


class BestMix(NamedTuple):
    """The result of `best_mix`, and what it adds to the certainty equivalent."""

    mix: list[float]
    certainty_equivalent_gain: float


def why_not_traded(market: AbstractMarket) -> str | None:
    """The reason that `market` has no holdings, if it has none."""
    try:
        jax.eval_shape(market.dynamics)  # Traced, as running it would compile.
    except ValueError as reason:
        return str(reason)
    return None


def names_of_stocks(names: Sequence[str] | None, market: AbstractMarket) -> list[str]:
    """The given `names`, checked, or else numbered ones. There are none if it cannot be traded."""
    if why_not_traded(market) is not None:
        return []
    count = jax.eval_shape(market.dynamics)[2].shape[-1]
    if names is None:
        return ["Stock"] if count == 1 else [f"Stock {index + 1}" for index in range(count)]
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count:
        raise ValueError(f"stocks needs {count} names, one for each stock, got {len(listed)}")
    return listed


def mix_could_gain(problem: Problem, costs: Sequence[ConstraintCost]) -> bool:
    """Whether a `Leverage` binds on several stocks whose mix is free to choose."""
    market, limits = problem.market, zip(problem.constraints, costs, strict=True)
    return (
        isinstance(market, MultiAsset)
        and market.b.shape[-1] > 1
        and restrictions_of(market)[1] is None
        and any(isinstance(constraint, Leverage) and cost.binds for constraint, cost in limits)
    )


def better_mix(
    solution: Solution, costs: Sequence[ConstraintCost], solver: AbstractSolver
) -> BestMix | None:
    """The best mix, if it could gain and coefficients are constant; NaN if the search fails."""
    problem, market = solution.problem, solution.problem.market
    if not (isinstance(market, MultiAsset) and mix_could_gain(problem, costs)):
        return None
    count = market.b.shape[-1]
    if (market.r.size, market.b.size, market.sigma.size) != (1, count, count**2):
        return None
    try:
        mix = np.asarray(best_mix(problem, solver))
    except ConvergenceError:
        return BestMix([np.nan] * count, np.nan)
    mixed = variants_of(solution, solver)(with_mix(problem, mix))
    gain = float(mixed.certainty_equivalent) - float(solution.certainty_equivalent)
    return BestMix(mix.tolist(), float(np.maximum(gain, 0)))
