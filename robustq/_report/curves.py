"""The three pictures of one solution, as plain arrays.

All are functions of the score z = Φ⁻¹(p), which is high in good markets.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from .._model.dependence.correlation import ends_of_range
from .._model.distributions.base import AbstractDistribution
from .._model.markets.base import AbstractMarket
from .._model.problem import Problem
from .._solvers.solution import Solution, wealth_at_score
from .._trading.score import ScoreProcess
from .._trading.strategy import Strategy
from .._xla.compiled import compiled

Vector = Float[np.ndarray, " n"]

# The payoff and the claim are tabulated at these scores, which leave out a probability of 2e-9.
_SCORES = np.linspace(-6, 6, 2048)
# The pictures run from about 1 outcome in 1,000 at one end to the same at the other.
_SHOWN = np.flatnonzero(np.abs(_SCORES) < 3.1)[::3]
_HOLDING_SCORES = np.linspace(-3, 3, 41)

CHANCES = np.union1d(ndtr(np.linspace(-3.1, 3.1, 124)), [0.005, 0.5, 0.995])
"""The probabilities at which the quantile of total wealth is given."""

# A lattice of so many points, drawn so much wider than the normal law, gives those quantiles to
# about a hundredth of a standard deviation.
_LATTICE_POINTS, _WIDENING = 32_768, 1.5


class Curve(NamedTuple):
    x: Vector
    y: Vector


def payoff_table(solution: Solution) -> Vector:
    """The portfolio's terminal wealth at the tabulated scores."""
    return np.asarray(wealth_at_score(solution, _SCORES), float)  # pyright: ignore[reportArgumentType]


def payoff(table: Vector, index: "MarketIndex | None") -> Curve:
    """Terminal wealth against the index at the horizon, or else against the market's percentile."""
    z = _SCORES[_SHOWN]
    return Curve(100 * ndtr(z) if index is None else index.level(index.horizon, z), table[_SHOWN])


class TotalWealth(NamedTuple):
    """The claim, coupled to the portfolio's score at both ends of the dependence."""

    scores: Vector
    masses: Vector
    claims: list[Vector]

    @classmethod
    def of(cls, problem: Problem) -> "TotalWealth":
        """The pairs of scores are a golden-ratio lattice, weighted back to the normal law."""
        ranks = np.arange(_LATTICE_POINTS) + 0.5
        z, noise = _WIDENING * ndtri(np.outer([1 / ranks.size, (math.sqrt(5) - 1) / 2], ranks) % 1)
        masses = np.exp(-0.5 * (1 - _WIDENING**-2) * (z**2 + noise**2))
        table = np.asarray(_at_scores(problem.claim, _SCORES.astype(problem.x.dtype)))
        claims = [
            np.interp(correlation * z + math.sqrt(1 - correlation**2) * noise, _SCORES, table)
            for correlation in ends_of_range(problem.dependence)
        ]
        return cls(z, masses / masses.sum(), claims)

    def quantiles(self, table: Vector) -> list[Vector]:
        """Of portfolio plus claim at `CHANCES`, in the worst case and in the best."""
        portfolio = np.interp(self.scores, _SCORES, table)
        return [
            np.quantile(portfolio + claim, CHANCES, method="inverted_cdf", weights=self.masses)
            for claim in self.claims
        ]


class MarketIndex(NamedTuple):
    """The market's level, 100 today: the price of the stock, or of a fund with the stocks held.

    The fund keeps the strategy's mix. It gains `volatility` in log price for each unit of score.
    """

    process: ScoreProcess
    volatility: float  # Negative for a single stock that is sold short, whose fall is good news.

    @classmethod
    def of(cls, market: AbstractMarket) -> "MarketIndex":
        process = ScoreProcess(*map(np.asarray, _process(market)))  # pyright: ignore[reportArgumentType]
        exposures = np.asarray(process.exposures)
        sign = -1 if exposures.shape[1] == 1 and (exposures <= 0).all() else 1
        return cls(process, sign / float(np.abs(exposures).sum(axis=1).max()))

    @property
    def horizon(self) -> float:
        return float(self.process.times[-1])

    def level(self, t: float, z: Vector) -> Vector:
        """At time `t`, where the part of the score that is known then is `z` deviations high."""
        interest, variance, reward = self._up_to(t)
        drift = interest + variance * self.volatility * (reward - self.volatility / 2)
        return 100 * np.exp(drift + self.volatility * math.sqrt(variance) * z)

    def kernel(self, t: float, z: Vector) -> Vector:
        """The pricing kernel in the same states."""
        interest, variance, reward = self._up_to(t)
        return np.exp(-interest - reward * math.sqrt(variance) * z - reward**2 * variance / 2)

    def _up_to(self, t: float) -> tuple[float, float, float]:
        """The interest earned, the variance of the known score, and the reward for a unit of it."""
        now = self.process.at(np.asarray(t))  # pyright: ignore[reportArgumentType]
        variance = max(1 - float(now.remaining_variance), 0)
        return float(now.past_interest), variance, float(self.process.kernel_deviation)


def halfway(strategy: Strategy, index: MarketIndex) -> tuple[Curve, Curve] | None:
    """The net money in stocks and the portfolio's value, halfway to the horizon, by the index.

    None if the market offers no reward, as the pricing kernel then does not tell states apart.
    """
    if index.process.kernel_deviation == 0:
        return None
    t = index.horizon / 2
    level, rho = index.level(t, _HOLDING_SCORES), index.kernel(t, _HOLDING_SCORES)
    stocks = np.asarray(strategy.holdings(t, rho)).sum(axis=1)
    return Curve(level, stocks), Curve(level, np.asarray(strategy.wealth(t, rho)))


@compiled(quick=True)
def _at_scores(claim: AbstractDistribution, z: Vector) -> Float[Array, " n"]:
    return claim.prepared().at_score(z)  # pyright: ignore[reportArgumentType]


@compiled(quick=True)
def _process(market: AbstractMarket) -> ScoreProcess:
    return ScoreProcess.of(market)
