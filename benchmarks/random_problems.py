"""Seeded random problems of many structures, over the ranges that users meet and beyond."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

import robustq as rq


class Draw:
    """Random parts of one problem, in a unit of money from 1 to 1e9, which is also its budget."""

    def __init__(self, structure: str, seed: int) -> None:
        self.random = np.random.default_rng([zlib.crc32(structure.encode()), seed])
        self.x = self.between(1, 1e9)

    def between(self, low: float, high: float) -> float:
        """A number whose logarithm is uniform."""
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def money(self, low: float, high: float) -> float:
        return self.x * self.random.uniform(low, high)

    def claim_size(self) -> float:
        return self.x * self.between(0.01, 1.5)

    def alpha(self) -> float:
        """Exactly 0 or 1 in a quarter of the problems."""
        return float(np.clip(self.random.uniform(-1 / 6, 7 / 6), 0, 1))

    def exponential(self) -> rq.WeightedExponential:
        gamma = self.between(0.1, 12) / self.x
        weights = [self.between(0.1, 10), self.between(0.1, 10)]
        return rq.WeightedExponential(weights, [gamma, gamma * self.between(0.1, 2)])

    def power(self) -> rq.Power:
        return rq.Power(1.0 if self.random.random() < 0.05 else self.between(0.4, 10))

    def uniform(self) -> rq.Uniform:
        size = self.claim_size()
        low = size * self.random.uniform(-1, 0.5)
        return rq.Uniform(low, low + size)

    def from_zero(self) -> rq.Uniform:
        return rq.Uniform(0.0, self.x * self.between(0.01, 10))

    def normal(self) -> rq.TruncatedNormal:
        deviation, (below, above) = self.claim_size() / 4, self.random.uniform(0.5, 6, 2)
        mean = deviation * self.random.uniform(-3, 3)
        return rq.TruncatedNormal(
            mean, deviation, mean - below * deviation, mean + above * deviation
        )

    def inheritance(self) -> rq.LogNormal:
        return rq.LogNormal(np.log(self.claim_size()), self.random.uniform(0.05, 1.2))

    def atoms(self) -> rq.Empirical:
        losses = np.r_[0, self.random.random(5)] * self.claim_size()
        return rq.Empirical(-losses, self.random.random(6) ** 3 + 1e-4)

    def sample(self) -> rq.Empirical:
        losses = self.random.pareto(2, 200)
        return rq.Empirical(-losses / losses.max() * self.claim_size())

    def large_sample(self) -> rq.Empirical:
        losses = self.random.pareto(self.between(1, 4), 2000)
        return rq.Empirical(-losses / losses.max() * self.claim_size())

    def year(self) -> rq.Loss:
        """Its amounts are so small beside the risk tolerance that its table reaches far enough."""
        count, shape = self.between(30, 300), self.between(0.5, 5)
        return rq.Loss(rq.Compound(rq.Gamma(shape, self.claim_size() / (count * shape)), count))

    def table(self) -> rq.Tabulated:
        z = np.linspace(-7, 7, 201)
        losses = stats.gamma(self.between(0.7, 8)).isf(ndtr(z))
        return rq.Tabulated(ndtr(z), -losses / losses.max() * self.claim_size())

    def gamma_loss(self) -> rq.Loss:
        """Its scale is below the least risk tolerance that is drawn, so its value is finite."""
        return rq.Loss(rq.Gamma(self.between(0.5, 20), self.x * self.between(0.001, 0.03)))

    def covered_loss(self) -> rq.Loss:
        retention = self.claim_size()
        gross = rq.Lomax(self.between(0.8, 4), retention * self.between(0.02, 1))
        return rq.Loss(rq.Net(gross, retention))

    def correlated(self) -> rq.Correlation:
        best, worst = np.sort(self.random.uniform(-0.99, 0.99, 2))
        return rq.Correlation(worst, best)

    def solvency(self) -> rq.ExpectedShortfall:
        return rq.ExpectedShortfall(self.between(0.005, 0.1), self.money(0, 0.7), total=True)

    def total_var(self) -> rq.ValueAtRisk:
        return rq.ValueAtRisk(self.between(0.005, 0.4), self.money(0, 0.9), total=True)

    def stock(self) -> rq.BlackScholes:
        r, theta, T = (
            self.random.uniform(-0.01, 0.06),
            self.between(0.03, 0.6),
            self.between(0.25, 40),
        )
        return rq.BlackScholes(r, min(theta, 2 / T**0.5), T, sigma=self.random.uniform(0.1, 0.4))

    def stocks(self, long_only: bool = False) -> rq.MultiAsset:
        volatilities = self.random.uniform(0.1, 0.35, 3)
        correlation = np.eye(3) + self.random.uniform(0, 0.6) * (1 - np.eye(3))
        sigma = volatilities[:, None] * np.linalg.cholesky(correlation)
        b = 0.02 + volatilities * self.random.uniform(-0.25, 0.4, 3)
        return rq.MultiAsset(0.02, b, sigma, self.between(0.25, 10), long_only=long_only)

    def long(self) -> rq.MultiAsset:
        return self.stocks(long_only=True)

    def kernel(self) -> rq.Kernel:
        return rq.Kernel(rq.Uniform(self.random.uniform(0.05, 0.8), self.random.uniform(1, 2)))

    def floor(self) -> rq.Floor:
        return rq.Floor(self.money(0, 0.9))

    def benchmark(self) -> rq.Floor:
        low = self.money(0, 0.7)
        return rq.Floor(rq.Uniform(low, low + self.money(0.05, 0.8)))

    def cap(self) -> rq.Cap:
        return rq.Cap(self.x * self.between(1.3, 30))

    def var(self) -> rq.ValueAtRisk:
        return rq.ValueAtRisk(self.between(0.002, 0.3), self.money(0.3, 1.1))

    def shortfall(self) -> rq.ExpectedShortfall:
        return rq.ExpectedShortfall(self.between(0.005, 0.3), self.money(0.2, 1))

    def leverage(self) -> rq.Leverage:
        return rq.Leverage(self.between(0.1, 5))


# Each names the methods of `Draw` that make its utility, claim and market, then any
# constraints, and last any dependence.
STRUCTURES = (
    "exponential uniform stock",
    "exponential normal stocks",
    "exponential inheritance kernel",
    "exponential atoms stock",
    "exponential sample stock",
    "exponential uniform stock floor cap var",
    "exponential uniform stock benchmark",
    "exponential atoms stock shortfall var",
    "exponential uniform long shortfall",
    "exponential uniform stock leverage",
    "exponential atoms stock leverage var",
    "power from_zero stock",
    "power uniform stock",
    "power atoms stocks var",
    "power table stock shortfall",
    "power normal stock cap shortfall",
    "power uniform long leverage shortfall",
    "exponential gamma_loss stock",
    "exponential covered_loss stock solvency",
    "exponential atoms stock correlated",
    "exponential atoms stock total_var",
    "exponential sample stock correlated",
    "exponential large_sample stock",
    "exponential year stock",
)
# A structure has fewer problems in a run if it has a part that is slow to solve or to check.
_FEWER = {
    "leverage": 4, "table": 4, "sample": 4, "gamma_loss": 2,
    "total_var": 16, "large_sample": 16, "year": 16,
}  # fmt: skip


def share_of_run(structure: str) -> float:
    """The share of a run's problems that have this structure."""

    def weight(name: str) -> float:
        return 1 / max(_FEWER.get(word, 1) for word in name.split())

    return weight(structure) / sum(map(weight, STRUCTURES))


def draw(structure: str, seed: int) -> rq.Problem:
    """A problem of this structure. Its budget may be less than its constraints need."""
    source = Draw(structure, seed)
    makers: list[Callable[[], Any]] = [getattr(source, word) for word in structure.split()]
    utility, claim, market, *constraints = (make() for make in makers)
    dependence = constraints.pop() if structure.endswith("correlated") else None
    return rq.Problem(utility, claim, market, source.alpha(), source.x, constraints, dependence)
