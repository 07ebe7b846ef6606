"""The result of a backtest, and how it measures up to the problem's constraints."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import ndtr

from .._model.constraints import AbstractConstraint, ValueAtRisk
from .._model.problem import Problem
from .._solvers.feasibility.explanation import describe

ByPath = Float[np.ndarray, " paths"]


class Breach(NamedTuple):
    """One constraint, measured on a backtest's paths.

    Attributes:
        constraint: The constraint, in words.
        measure: "share below", "share above" or "tail mean".
        limit: The largest share, or the least tail mean, that the constraint allows.
        traded: The measure of the wealth that trading ended with.
        exact: The measure of the optimal payoff on the same paths. It passes `limit` only by
            chance, or on prices that do not follow the model.
        depth: The mean amount by which the paths in the share miss, or the tail mean does.
    """

    constraint: str
    measure: str
    limit: float
    traded: float
    exact: float
    depth: float


class Backtest(eqx.Module):
    """What trading at discrete dates achieved; made by `backtest`. Amounts are in money.

    Attributes:
        terminal: Each path's wealth at the horizon, after costs.
        target: The optimal payoff on each path.
        turnover: The stock bought and sold on each path, from the first purchase to the last sale.
        costs: What that cost, with interest to the horizon.
        p: The probabilities 0.01, 0.02, ... 0.99.
        optimal_quantile: The solution's quantile at `p`.
        breaches: A `Breach` for wealth never being negative, then one for each constraint.
        times: The trading dates, in years, and the horizon.
        wealth: The traded portfolio at `times`, on up to 100 evenly chosen paths.
        exact_wealth: What continuous trading would have had on those paths.
    """

    terminal: ByPath
    target: ByPath
    turnover: ByPath
    costs: ByPath
    p: Float[np.ndarray, " levels"]
    optimal_quantile: Float[np.ndarray, " levels"]
    breaches: tuple[Breach, ...]
    times: Float[np.ndarray, " steps+1"]
    wealth: Float[np.ndarray, "shown steps+1"]
    exact_wealth: Float[np.ndarray, "shown steps+1"]

    @property
    def error(self) -> ByPath:
        """The replication error on each path, before costs."""
        return self.terminal + self.costs - self.target

    @property
    def rms_error(self) -> float:
        """The root mean square of `error`."""
        return float(np.sqrt(np.mean(self.error**2)))

    @property
    def quantile(self) -> Float[np.ndarray, " levels"]:
        """The quantile of `terminal` at `p`."""
        return np.quantile(self.terminal, self.p)


def breaches(
    problem: Problem, scores: ByPath, terminal: ByPath, target: ByPath
) -> tuple[Breach, ...]:
    """Measure each constraint on paths that end at `scores`."""
    both = np.stack([terminal, target])
    noise = float(np.finfo(problem.x.dtype).eps) ** 0.55 * np.maximum(float(problem.x), target)

    def share(name: str, side: str, limit: float, misses: np.ndarray) -> Breach:
        missed = misses > noise
        depth = float(misses[0, missed[0]].mean()) if missed[0].any() else 0.0
        return Breach(name, f"share {side}", limit, *missed.mean(axis=1).tolist(), depth=depth)

    def measure(constraint: AbstractConstraint) -> Breach:
        name, (floor, cap, average, _) = describe(constraint), constraint.restriction()
        if isinstance(constraint, ValueAtRisk):
            return share(name, "below", float(constraint.level), float(constraint.wealth) - both)
        if floor is not None:
            # The payoff dominates a floor's law by exceeding its quantile at each path's own rank.
            bound = floor.at_score(jnp.asarray(scores, problem.x.dtype))
            return share(name, "below", 0.0, np.asarray(bound) - both)
        if cap is not None:
            return share(name, "above", 0.0, both - float(cap))
        assert average is not None
        least, (levels, steps) = (
            float(average.least),
            (average.weight.levels, average.weight.scores),
        )
        traded, exact = (np.sort(both) @ _rank_weights(levels, steps, scores.size)).tolist()
        return Breach(name, "tail mean", least, traded, exact, max(least - traded, 0.0))

    return share("Wealth of 0 or more", "below", 0.0, -both), *map(measure, problem.constraints)


def _rank_weights(levels: ArrayLike, steps: ArrayLike, count: int) -> ByPath:
    """The integral of a step function of the score over each of `count` equal parts of (0, 1)."""
    ends = np.r_[0, ndtr(np.asarray(steps, float)), 1]
    integral = np.r_[0, np.cumsum(np.asarray(levels) * np.diff(ends))]
    return np.diff(np.interp(np.linspace(0, 1, count + 1), ends, integral))
