"""How a backtest's paths measure up to the problem's constraints."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtr

from .._model.constraints import AbstractConstraint, Average, ValueAtRisk, is_total
from .._model.distributions.base import AbstractDistribution
from .._model.distributions.padding import padded
from .._model.problem import Problem
from .._numerics import normal
from .._solvers.feasibility.explanation import describe
from .._xla.compiled import compiled
from .concrete import in_batches

# Row 0 is what trading achieved on each path, and row 1 what the exact strategy would have.
Both = Float[np.ndarray, "2 paths"]

# A law is evaluated on this many paths at a time. As many ranks, evenly spaced in their logarithms,
# give the worst case of a total Value-at-Risk to 0.4% of itself, even on ten million paths.
_POINTS = 4096


class Breach(NamedTuple):
    """One constraint, measured on a backtest's paths.

    A constraint on total wealth is measured under the worst dependence between those paths and
    the claim.

    Attributes:
        constraint: The constraint, in words.
        measure: "share below", "share above", "tail mean" or "greatest leverage".
        limit: The largest share or leverage, or the least tail mean, that the constraint allows.
        traded: The measure of what trading achieved.
        exact: The measure of the exact strategy on the same paths. It passes `limit` only by
            chance, or on prices that do not follow the model.
        depth: The mean amount by which the paths that miss do so. For a tail mean or a total
            Value-at-Risk, the money that every path lacks.
    """

    constraint: str
    measure: str
    limit: float
    traded: float
    exact: float
    depth: float


def breaches(
    problem: Problem, scores: Float[np.ndarray, " paths"], wealth: Both, leverage: Both
) -> tuple[Breach, ...]:
    """A `Breach` for wealth of 0 or more, and one for each constraint.

    Args:
        problem: What was solved.
        scores: Each path's final score.
        wealth: Each path's terminal wealth.
        leverage: Each path's greatest leverage.
    """
    problem, dtype = padded(problem), problem.x.dtype
    # A miss this small, relatively, is within the solver's own tolerance.
    tolerance = float(np.finfo(dtype).eps) ** 0.55
    noise = tolerance * np.maximum(float(problem.x), wealth[1])

    def share(name: str, side: str, limit: float, misses: Both) -> Breach:
        traded, exact = np.mean(misses > noise, axis=1).tolist()
        return Breach(name, f"share {side}", limit, traded, exact, _mean_miss(misses[0], noise))

    def measure(index: int, constraint: AbstractConstraint) -> Breach:
        name = describe(constraint)
        if isinstance(constraint, ValueAtRisk):
            if is_total(constraint):
                return _total_value_at_risk(name, constraint, problem.claim, wealth + noise)
            return share(name, "below", float(constraint.level), float(constraint.wealth) - wealth)
        restriction = _restrictions(problem)[index]
        if (floor := restriction.floor) is not None:
            # The payoff dominates a floor's law by exceeding its quantile at each path's own rank.
            bound = in_batches(lambda z: _at_score(floor, z), _POINTS, scores.astype(dtype))
            return share(name, "below", 0.0, bound - wealth)
        if restriction.cap is not None:
            return share(name, "above", 0.0, wealth - float(restriction.cap))
        if restriction.average is not None:
            return _tail_mean(name, constraint, restriction.average, wealth)
        ratio = float(constraint.ratio)  # pyright: ignore[reportAttributeAccessIssue]
        depth = _mean_miss(leverage[0] - ratio, tolerance * ratio)
        return Breach(name, "greatest leverage", ratio, *leverage.max(axis=1).tolist(), depth=depth)

    solvency = share("Wealth of 0 or more", "below", 0.0, -wealth)
    return solvency, *itertools.starmap(measure, enumerate(problem.constraints))


def _mean_miss(misses: np.ndarray, noise: np.ndarray | float) -> float:
    missed = misses[misses > noise]
    return float(missed.mean()) if missed.size else 0.0


def _tail_mean(name: str, constraint: AbstractConstraint, average: Average, wealth: Both) -> Breach:
    # Each of the sorted paths stands for an equal part of (0, 1), and weighs what that part does.
    ends = np.r_[0, ndtr(np.asarray(average.weight.scores, float)), 1]
    integral = np.r_[0, np.cumsum(np.asarray(average.weight.levels) * np.diff(ends))]
    weights = np.diff(np.interp(np.linspace(0, 1, wealth.shape[1] + 1), ends, integral))
    # For total wealth, the claim's own tail mean has been taken off what the portfolio must reach.
    limit = float(getattr(constraint, "wealth", average.least))
    traded, exact = (np.sort(wealth) @ weights + (limit - float(average.least))).tolist()
    return Breach(name, "tail mean", limit, traded, exact, max(limit - traded, 0.0))


def _total_value_at_risk(
    name: str, constraint: ValueAtRisk, claim: AbstractDistribution, wealth: Both
) -> Breach:
    """Makarov's bound: the greatest P(X + ϑ < w) is the least P(X < y) + P(ϑ < w - y) over y."""
    level, needed, paths = float(constraint.level), float(constraint.wealth), wealth.shape[1]
    ranks = np.geomspace(1, paths, _POINTS).round().astype(int) - 1
    y, below = np.sort(wealth)[:, ranks], ranks / paths
    points = (array.astype(constraint.wealth.dtype) for array in (needed - y, level - below))
    chances, quantiles = map(np.asarray, _chances_and_quantiles(claim, *points))
    traded, exact = np.minimum(below + chances, 1).min(axis=1).tolist()
    assured = np.max(y[0] + quantiles, where=below <= level, initial=-np.inf)
    depth = max(needed - float(assured), 0.0) if traded > level else 0.0
    return Breach(name, "share below", level, traded, exact, depth)


_restrictions = compiled(quick=True)(Problem.restrictions)


@compiled(quick=True)
def _at_score(law: AbstractDistribution, z: Array) -> Array:
    return law.at_score(z)


@compiled
def _chances_and_quantiles(
    law: AbstractDistribution, amounts: ArrayLike, p: ArrayLike
) -> tuple[Array, Array]:
    """The chance of falling below each of `amounts`, and the quantile at each `p`."""
    law = law.prepared()
    return normal.cdf(law.score_of(jnp.asarray(amounts))), law.at_score(
        normal.score(jnp.maximum(p, 0))
    )
