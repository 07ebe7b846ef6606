"""The law of terminal wealth in a few figures: quantiles, tail means, the chance of nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from ..._model.distributions.base import AbstractDistribution
from ..._model.distributions.tails import tail_mean
from ..._solvers.solution import Solution, as_solved, knots, wealth_at_score
from ..._xla.compiled import compiled

Vector = Float[np.ndarray, " n"]

_REACH = 12.0  # Scores beyond this hold a probability below 1e-32.
# Between kinks, so many Gauss nodes on panels of this width integrate a payoff to about 1e-10.
_ORDER, _PANEL = 6, 0.25
# The score at which the payoff leaves zero is sought up to this size, where 1 - p rounds away.
_LAST_EXIT = 8.0
# Each round narrows it down by the number of points, so that four reach rounding.
_ROUNDS, _POINTS = 4, 2048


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


def risk(solution: Solution, p: Sequence[float], levels: Sequence[float]) -> Risk:
    """The quantile at `p`, the chance of ending with nothing, and the tail means at `levels`."""
    claim, dtype = as_solved(solution).problem.claim, solution.cost.dtype
    shortfalls = []
    for level, portfolio in zip(levels, _tail_means(solution, levels), strict=True):
        of_claim = float(_tail_mean_of(claim, np.asarray(level, dtype)))
        shortfalls.append(Shortfall(level, portfolio, of_claim, portfolio + of_claim))
    return Risk(_wealth(solution, _scores(p)), _chance_of_nothing(solution), shortfalls)


def _tail_means(solution: Solution, levels: Sequence[float]) -> list[float]:
    """Of the portfolio, by quadrature on panels that end at its kinks and at the levels."""
    ends, kinks = _scores(levels), np.asarray(_knots(as_solved(solution)))
    edges = np.concatenate([np.arange(-_REACH, _REACH, _PANEL), ends, kinks])
    edges = np.unique(np.clip(edges, -_REACH, ends.max()))
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
    z = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    mass = np.diff(edges)[:, None] * weights * np.exp(-0.5 * z * z)
    wealth = _wealth(solution, z)
    return [float(np.average(wealth[z < end], weights=mass[z < end])) for end in ends]


def _chance_of_nothing(solution: Solution) -> float:
    low, high = -_LAST_EXIT, _LAST_EXIT
    for _ in range(_ROUNDS):
        z = np.linspace(low, high, _POINTS)
        empty = np.count_nonzero(_wealth(solution, z) <= 0)
        if empty in (0, z.size) and high - low == 2 * _LAST_EXIT:
            return float(empty > 0)
        low, high = z[max(empty - 1, 0)], z[min(empty, z.size - 1)]
    return float(ndtr(low))


def _wealth(solution: Solution, z: np.ndarray) -> np.ndarray:
    """Q at the scores `z`. Few points are repeated up to `_POINTS`, to share one executable."""
    points = np.resize(z, max(z.size, _POINTS))
    return np.asarray(wealth_at_score(solution, points))[: z.size].reshape(z.shape)  # pyright: ignore[reportArgumentType]


def _scores(probabilities: Sequence[float]) -> Vector:
    return np.clip(ndtri(probabilities), 1 - _REACH, _REACH)


@compiled(quick=True)
def _knots(solution: Solution) -> Float[Array, " knots"]:
    return knots(solution)


@compiled(quick=True)
def _tail_mean_of(claim: AbstractDistribution, level: Float[np.ndarray, ""]) -> Float[Array, ""]:
    return tail_mean(claim.prepared(), level)  # pyright: ignore[reportArgumentType]
