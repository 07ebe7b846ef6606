"""The figures that describe a solution to a person: quantiles, tail risk, what constraints cost.

The work is done in NumPy around one compiled function, as each further one delays every command.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._model.constraints import Cap, is_total
from .._model.distributions.padding import padded
from .._model.paths import replace
from .._model.problem import Problem
from .._solvers.solution import Solution, knots, wealth_at_score
from .._xla.compiled import compiled

Vector = Float[np.ndarray, " n"]

_REACH = 12.0  # scores beyond this hold a probability below 1e-32
_NEGLIGIBLE = 1e-9
_BELOW_ANY_LOSS = -1e18  # Its square is still finite in float32.


class Shortfall(NamedTuple):
    """Means over the worst `level` of outcomes.

    A tail mean is superadditive, and additive for parts that move together, so whatever the
    dependence, that of total wealth is at least `worst_case_total`, the sum of the two parts'.
    """

    level: float
    portfolio: float
    claim: float
    worst_case_total: float


class Risk(NamedTuple):
    """The law of the portfolio's terminal wealth, in a few figures."""

    quantile: Vector
    chance_of_nothing: float
    shortfalls: list[Shortfall]


class ConstraintCost(NamedTuple):
    """What one constraint costs: at the margin in value and in budget, and in all."""

    binds: bool
    shadow_price: float
    shadow_price_in_budget: float
    certainty_equivalent_cost: float


@compiled(quick=True)
def probe(solution: Solution, z: Float[Array, " n"]) -> tuple[Array, Array, Array, Array | None]:
    """The portfolio and the claim at the scores `z`, and the scores where each is not smooth."""
    claim = solution.problem.claim.prepared()
    return wealth_at_score(solution, z), claim.at_score(z), knots(solution), claim.breaks()


def risk(solution: Solution, p: Sequence[float], levels: Sequence[float]) -> Risk:
    """The quantile at `p`, the chance of ending with nothing, and the tail means at `levels`."""
    solution = padded(solution)
    # Each call rebuilds the solver's grid, so a batch of points grows with the sample.
    batch = max(2048, *(np.size(leaf) for leaf in jax.tree.leaves(solution.problem)))

    def evaluate(z: Vector) -> Float[np.ndarray, "2 n"]:
        filled = np.pad(z, (0, -z.size % batch)).astype(solution.value.dtype)
        parts = [probe(solution, part)[:2] for part in filled.reshape(-1, batch)]
        return np.concatenate([np.array(part) for part in parts], axis=1)[:, : z.size]

    kinks = probe(solution, np.zeros(batch, solution.value.dtype))[2:]
    ends = _scores(levels)
    edges = np.concatenate([np.arange(-_REACH, _REACH, 0.125), ends, *jax.tree.leaves(kinks)])
    edges = np.unique(np.clip(edges, -_REACH, ends.max()))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    z = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    mass = np.diff(edges)[:, None] * weights * np.exp(-0.5 * z * z)
    parts, z, mass = evaluate(z.ravel()), z.ravel(), mass.ravel()
    shortfalls = []
    for level, end in zip(levels, ends, strict=True):
        portfolio, claim = np.average(parts[:, z < end], axis=1, weights=mass[z < end]).tolist()
        shortfalls.append(Shortfall(level, portfolio, claim, portfolio + claim))

    low, high = -8.0, 8.0
    for _ in range(4):
        z = np.linspace(low, high, 2048)
        empty = np.count_nonzero(evaluate(z)[0] <= 0)
        low, high = z[max(empty - 1, 0)], z[min(empty, z.size - 1)]
    chance = 0.0 if high == -8 else 1.0 if low == 8 else 0.5 * math.erfc(-low / math.sqrt(2))
    return Risk(evaluate(_scores(p))[0], chance, shortfalls)


def _scores(probabilities: Sequence[float]) -> Vector:
    scores = [NormalDist().inv_cdf(p) if p < 1 else _REACH for p in probabilities]
    return np.maximum(scores, 1 - _REACH)


def binding(solution: Solution, solve: Callable[[Problem], Solution]) -> list[bool]:
    """Whether each constraint binds. `solve` is needed only where the prices cannot tell."""
    size = abs(float(solution.certainty_equivalent)) + float(solution.problem.x)
    # Where the value overflows or underflows, so do the prices, and only the cost can tell.
    return [
        not _gain(solution, [index], solve) <= _NEGLIGIBLE * size
        if math.isnan(share)
        else share > _NEGLIGIBLE
        for index, share in enumerate(_prices_in_budget(solution))
    ]


def constraint_costs(
    solution: Solution, solve: Callable[[Problem], Solution]
) -> tuple[list[ConstraintCost], float]:
    """What each constraint costs, and the certainty equivalent that all of them cost together.

    A cost is what `solve` gains without the constraint; NaN if that problem has no solution.
    """
    prices, shares = np.asarray(solution.shadow_prices).tolist(), _prices_in_budget(solution)
    costs = [
        ConstraintCost(binds, prices[i], shares[i], _gain(solution, [i], solve) if binds else 0.0)
        for i, binds in enumerate(binding(solution, solve))
    ]
    if len(costs) == 1 or not any(cost.binds for cost in costs):
        return costs, sum(cost.certainty_equivalent_cost for cost in costs)
    return costs, _gain(solution, range(len(costs)), solve)


def _prices_in_budget(solution: Solution) -> list[float]:
    with np.errstate(all="ignore"):
        return (np.asarray(solution.shadow_prices) / np.asarray(solution.multiplier)).tolist()


def _gain(solution: Solution, lifted: Sequence[int], solve: Callable[[Problem], Solution]) -> float:
    relaxed = solve(_without(solution.problem, lifted))
    gain = float(relaxed.certainty_equivalent) - float(solution.certainty_equivalent)
    return float(np.maximum(gain, 0))


def _without(problem: Problem, lifted: Sequence[int]) -> Problem:
    """`problem` free of the constraints at `lifted`."""
    constraints = []
    for index, constraint in enumerate(problem.constraints):
        wealth = getattr(constraint, "wealth", None)
        if index not in lifted:
            constraints.append(constraint)
        elif isinstance(wealth, jax.Array) and not isinstance(constraint, Cap):
            # A bound this low asks nothing, and keeping it spares a compilation.
            lowest = _BELOW_ANY_LOSS if is_total(constraint) else 0.0
            constraints.append(replace(constraint, {"wealth": lowest}))
    return problem.replace(constraints=constraints)
