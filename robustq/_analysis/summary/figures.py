"""All the figures that describe one solution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._model.part import with_fields
from ..._solvers.solution import AbstractSolver, Solution
from ..._trading.strategy import replicate
from .costs import Costs, costs, variants_of
from .position import BestMix, Position, better_mix, names_of_stocks
from .risk import Risk, risk

PROBABILITIES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
"""Where the quantile is given."""

LEAST_LEVEL = 1e-12
"""The quadrature of a tail mean reaches far enough for this level."""

_USUAL_LEVELS = (0.01, 0.05)
# Well above the relative error with which a solver spends the budget.
_SAME_COST, _SAME_COST_IN_FLOAT32 = 1e-6, 1e-3


class Figures(NamedTuple):
    """`position` is None in a market that cannot be traded, and `stocks` is then empty."""

    solution: Solution
    risk: Risk
    costs: Costs
    position: Position | None
    stocks: list[str]
    best_mix: BestMix | None

    @classmethod
    def of(
        cls,
        solution: Solution,
        levels: Sequence[float] | None,
        stocks: Sequence[str] | None,
        solver: AbstractSolver,
    ) -> "Figures":
        """The figures of one successful solution. The arguments are those of `summary`."""
        solution = _with_its_budget(solution)
        problem = solution.problem
        names = names_of_stocks(stocks, problem.market)
        position = Position.of(replicate(solution)) if names else None
        if levels is None:
            own = [float(getattr(constraint, "level", 0)) for constraint in problem.constraints]
            levels = [*_USUAL_LEVELS, *(level for level in own if level >= LEAST_LEVEL)]
        tails = risk(solution, PROBABILITIES, sorted(set(levels)))
        limits = costs(solution, variants_of(solution, solver))
        mix = better_mix(solution, limits.constraints, solver)
        return cls(solution, tails, limits, position, names, mix)


def leaves_budget_unspent(solution: Solution) -> bool:
    """Whether a cap leaves no use for some of the budget."""
    return float(solution.cost) < float(solution.problem.x) and not _costs_its_budget(solution)


def _costs_its_budget(solution: Solution) -> bool:
    tolerance = _SAME_COST if solution.cost.dtype == np.float64 else _SAME_COST_IN_FLOAT32
    return math.isclose(solution.cost, solution.problem.x, rel_tol=tolerance)


def _with_its_budget(solution: Solution) -> Solution:
    """`solve_lagrangian` ignores x. Its solution is the optimum for the budget that it spends."""
    if _costs_its_budget(solution) or float(solution.log_multiplier) == -np.inf:
        return solution
    return with_fields(solution, {"problem": with_fields(solution.problem, {"x": solution.cost})})
