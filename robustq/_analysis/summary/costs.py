"""What each limit costs: the certainty equivalent gained by solving again without it.

Taking a limit out would change the problem's structure, and so compile the solver again. Where it
can be, a limit is lifted by numbers at which it asks nothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._model.constraints import (
    AbstractConstraint,
    Cap,
    ExpectedShortfall,
    Floor,
    Leverage,
    ValueAtRisk,
    is_total,
)
from ..._model.markets.base import ScoreExposure
from ..._model.markets.multi_asset import MultiAsset, restrictions_of
from ..._model.part import with_fields
from ..._model.paths import replace
from ..._model.problem import Problem
from ..._solvers.search import solved
from ..._solvers.solution import AbstractSolver, Solution
from ..._xla.compiled import compiled

Solve = Callable[[Problem], Solution]
"""`solve`, which must not raise if it fails."""

# A price below so many units of budget, or a cost below this share of wealth, is only noise.
_NEGLIGIBLE = 1e-9
_BEYOND_ANY_WEALTH = 1e18  # Its square is still finite in float32.
# Beside a jump of the payoff a limit on leverage always binds, at a cost of the order of 1 / ratio.
# Beyond these ratios the solver loses more than that to rounding.
_GREAT_LEVERAGE, _GREAT_LEVERAGE_IN_FLOAT32 = 1e6, 1e3
# A lifted limit may still cost this share of wealth, which does not show in six figures.
_UNSEEN = 1e-6
_LOWER_LIMITS = (Floor, ValueAtRisk, ExpectedShortfall)


class ConstraintCost(NamedTuple):
    """What one constraint costs: at the margin in value and in budget, and in all."""

    binds: bool
    shadow_price: float
    shadow_price_in_budget: float
    certainty_equivalent_cost: float


class LongOnlyCost(NamedTuple):
    """What forbidding short sales costs. Under a `Leverage` that may be less than nothing."""

    binds: bool
    certainty_equivalent_cost: float


class Costs(NamedTuple):
    """A cost is NaN if the problem without that limit has no solution."""

    constraints: list[ConstraintCost]
    long_only: LongOnlyCost | None
    together: float


def variants_of(solution: Solution, solver: AbstractSolver) -> Solve:
    """For variants of a solved problem, whose failures and warnings are not the user's.

    Those with the same claim use the table that was made of it.
    """
    claim, table = solution.problem.claim, solution._tabulated_claim

    def solve(problem: Problem) -> Solution:
        if table is not None and problem.claim is claim:
            problem = with_fields(problem, {"claim": table})
        return solved(problem, None, solver)

    return solve


def costs(solution: Solution, solve: Solve) -> Costs:
    """What each constraint costs, what `long_only` does, and what all of them do together."""
    prices, in_budget = np.asarray(solution.shadow_prices).tolist(), _prices_in_budget(solution)
    problem, each = solution.problem, []
    for index, binds in enumerate(binding(solution, solve)):
        cost = _cost(solution, problem, [index], solve) if binds else 0.0
        each.append(ConstraintCost(binds, prices[index], in_budget[index], cost))

    long_only = None
    if isinstance(problem.market, MultiAsset) and restrictions_of(problem.market)[0]:
        long_only = LongOnlyCost(False, 0.0)
        if (free := _with_short_sales(problem.market)) is not None:
            problem = problem.replace(market=free)
            long_only = LongOnlyCost(True, _gain(solution, solve(problem)))

    limits = each if long_only is None else [*each, long_only]
    if len(limits) == 1 or not any(limit.binds for limit in limits):
        return Costs(each, long_only, sum(limit.certainty_equivalent_cost for limit in limits))
    return Costs(each, long_only, _cost(solution, problem, range(len(each)), solve))


def binding(solution: Solution, solve: Solve) -> list[bool]:
    """Whether each constraint binds. `solve` is needed only where the prices cannot tell."""

    def binds(index: int, price: float) -> bool:
        constraint = solution.problem.constraints[index]
        # A floor at zero has a price, that of raising it, but wealth is never negative anyway.
        if _is_floor_at_zero(constraint):
            return False
        if not math.isnan(price):
            return price > _NEGLIGIBLE
        # Where the value overflows or underflows, so do the prices, and only the cost can tell.
        cost = _cost(solution, solution.problem, [index], solve)
        return not cost <= _NEGLIGIBLE * _size(solution)

    return [binds(index, price) for index, price in enumerate(_prices_in_budget(solution))]


def _is_floor_at_zero(constraint: AbstractConstraint) -> bool:
    if type(constraint) not in _LOWER_LIMITS or is_total(constraint):
        return False
    wealth = getattr(constraint, "wealth", None)  # A floor may be a law.
    return isinstance(wealth, jax.Array) and float(wealth) <= 0


def _size(solution: Solution) -> float:
    return abs(float(solution.certainty_equivalent)) + float(solution.problem.x)


def _prices_in_budget(solution: Solution) -> list[float]:
    with np.errstate(all="ignore"):
        return (np.asarray(solution.shadow_prices) / np.asarray(solution.multiplier)).tolist()


def _gain(solution: Solution, other: Solution) -> float:
    return float(other.certainty_equivalent) - float(solution.certainty_equivalent)


def _cost(solution: Solution, problem: Problem, lifted: Sequence[int], solve: Solve) -> float:
    """What `problem`, free of the constraints at `lifted`, gains over `solution`."""
    idle = {index: _asking_nothing(problem.constraints[index]) for index in lifted}
    relaxed = None
    if None not in idle.values():
        constraints = [idle.get(index, own) for index, own in enumerate(problem.constraints)]
        relaxed = solve(problem.replace(constraints=constraints))
    if relaxed is None or not _is_free_of(relaxed, lifted):
        kept = [own for index, own in enumerate(problem.constraints) if index not in lifted]
        relaxed = solve(problem.replace(constraints=kept))
    return float(np.maximum(_gain(solution, relaxed), 0))


def _asking_nothing(constraint: AbstractConstraint) -> AbstractConstraint | None:
    """The constraint with a number that every payoff meets; None if none is known."""
    if type(constraint) is Leverage:
        is_float64 = constraint.ratio.dtype == np.float64
        name, value = "ratio", _GREAT_LEVERAGE if is_float64 else _GREAT_LEVERAGE_IN_FLOAT32
    elif type(constraint) is Cap:
        name, value = "wealth", _BEYOND_ANY_WEALTH
    elif type(constraint) in _LOWER_LIMITS:
        name, value = "wealth", -_BEYOND_ANY_WEALTH if is_total(constraint) else 0.0
    else:
        return None
    own = getattr(constraint, name)  # A floor may be a law.
    if not isinstance(own, jax.Array):
        return None
    return replace(constraint, {name: np.asarray(value, own.dtype)})


def _is_free_of(relaxed: Solution, lifted: Sequence[int]) -> bool:
    """Whether it is solved, with nothing to gain by doubling a lifted upper limit once more.

    There is a gain where the problem without that limit has an infinite value.
    """
    constraints, prices = relaxed.problem.constraints, _prices_in_budget(relaxed)
    for index in lifted:
        match constraints[index]:
            case Leverage(ratio=limit) | Cap(wealth=limit):
                if prices[index] * float(limit) > _UNSEEN * _size(relaxed):
                    return False
    return bool(relaxed.success)


def _with_short_sales(market: MultiAsset) -> MultiAsset | None:
    """A market as good as this one would be without `long_only`; None if that changes nothing.

    Selling a stock short is buying its mirror image, whose excess return has the opposite sign. So
    the market in which those stocks are mirrored has the same optimum, and the same structure.
    """
    free = replace(market, {"long_only": False})
    deviation, exposures = map(np.asarray, _score_exposure(free))
    is_short = exposures < 0
    if deviation > 0 and not is_short.any():
        return None
    # With no reward an optimist may still gamble, which `long_only` rules out in any mirror.
    if deviation == 0 or len(exposures) > 1 or type(market) is not MultiAsset:
        return free
    r, b, sigma = (np.asarray(array) for array in (market.r, market.b, market.sigma))
    mirrored = {
        "b": np.where(is_short[0], 2 * r - b, b),
        "sigma": np.where(is_short[0, :, None], -sigma, sigma),
    }
    return replace(market, mirrored)


@compiled(quick=True)
def _score_exposure(market: MultiAsset) -> ScoreExposure:
    return market.score_exposure()
