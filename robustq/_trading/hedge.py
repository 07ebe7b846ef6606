"""A strategy's wealth and holdings on many paths at once, from a small table at each date."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from .._xla.compiled import compiled
from .coarsening import coarsened
from .concrete import in_batches
from .payoff import Payoff
from .score import MarketAtTime
from .strategy import Strategy

Vector = Float[np.ndarray, " n"]

# Quintic interpolation is good to about 1e-4 if a table's spacing is at most this many standard
# deviations, this many units of the score, and this many e-foldings of a payoff that grows fast.
_SPACING_IN_DEVIATIONS, _SPACING_IN_SCORES, _SPACING_IN_GROWTH = 1 / 3, 0.2, 0.4
# The growth is measured at a score that few paths pass.
_HIGH_SCORE = 4.0
# On 15 dates in 16 the remaining deviation is above this, and a very coarse payoff serves.
_EARLY_DEVIATION = 0.25
# A date that is short of a change of coefficients by this share of the horizon is on it.
_DATE_ROUNDING = 1e-7
# Tables are computed this many entries at a time, a little less than the shortest has.
_BATCH = 16

_STENCIL = np.arange(-2, 4)
_QUINTIC = np.linalg.inv(np.vander(_STENCIL))


class Portfolios(NamedTuple):
    """What the strategy is worth and holds on each path."""

    wealth: Vector
    stocks: Float[np.ndarray, "stocks n"]


class Hedge(NamedTuple):
    """A strategy, made ready for a list of dates. Results are in NumPy."""

    dates: list[MarketAtTime]
    kernel_deviation: float
    widest_spacing: float
    exact: Payoff
    # A large sample's payoff has many panels; fewer serve, and fewer still far from maturity.
    early: Payoff
    late: Payoff

    @classmethod
    def of(cls, strategy: Strategy, times: Vector) -> "Hedge":
        process, payoff = jax.tree.map(np.asarray, (strategy._process, strategy._payoff))
        changes = np.asarray(process.times, float)
        following = changes[np.minimum(np.searchsorted(changes, times), changes.size - 1)]
        times = np.where(following - times < _DATE_ROUNDING * times[-1], following, times)
        dates = [process.at(t) for t in times.astype(payoff.edges.dtype)]
        least_variance = min(now.remaining_variance for now in dates if now.remaining_variance > 0)
        early = jax.device_put(coarsened(payoff, _EARLY_DEVIATION))
        late = jax.device_put(coarsened(payoff, math.sqrt(least_variance)))
        growth = _growth_rates(_exact_averages(early, np.array([_HIGH_SCORE]), 1.0))[0]
        widest = _SPACING_IN_GROWTH / max(growth, _SPACING_IN_GROWTH / _SPACING_IN_SCORES)
        return cls(dates, float(process.kernel_deviation), widest, payoff, early, late)

    def payoff(self, scores: Vector) -> Vector:
        """The terminal wealth at `scores`."""
        return np.asarray(self.exact.at(scores))  # pyright: ignore[reportArgumentType]

    def position(self, now: MarketAtTime, scores: Vector) -> Portfolios:
        """Wealth and holdings, where `scores` is the part of the score that is known by `now`."""
        variance, discount = float(now.remaining_variance), float(now.discount)
        if variance > 0:
            means = scores - self.kernel_deviation * variance
            level, slope = self._averages(means, math.sqrt(variance))
        else:  # Risk earns nothing from here on, so the payoff is already known.
            level, slope = self.payoff(scores), np.zeros_like(scores)
        return Portfolios(discount * level, discount * np.outer(now.exposure, slope))

    def _averages(self, means: Vector, deviation: float) -> tuple[Vector, Vector]:
        """`Payoff.average` at each of `means`, from a table if that is less work."""
        payoff = self.early if deviation >= _EARLY_DEVIATION else self.late
        spacing = min(_SPACING_IN_DEVIATIONS * deviation, self.widest_spacing)
        count = math.floor(np.ptp(means) / spacing) + _STENCIL.size
        if count >= means.size:
            level, slope = _exact_averages(payoff, means, deviation)
            return level, slope
        points = means.min() + spacing * (np.arange(count) + _STENCIL[0])
        table = _exact_averages(payoff, points, deviation)
        level, slope = _interpolated(table, (means - means.min()) / spacing)
        # A quintic overshoots, which must not add a short sale, or leverage that the table lacks.
        level = np.maximum(level, table[0].min())
        return level, np.clip(slope, 0, _growth_rates(table).max() * level)


def _growth_rates(averages: Float[np.ndarray, "2 n"]) -> Vector:
    """Slope over level, to which leverage is proportional."""
    level, slope = averages
    return np.divide(slope, level, out=np.zeros_like(level), where=level > 0)


def _interpolated(table: Float[np.ndarray, "2 count"], places: Vector) -> Float[np.ndarray, "2 n"]:
    """The rows of `table` at `places`, counted from the first entry that has a whole stencil.

    On an even grid a point's cell needs no search, which is most of a spline's time.
    """
    coefficients = sliding_window_view(table, _STENCIL.size, axis=1) @ _QUINTIC.T
    offset, cell = np.modf(places)
    powers = np.moveaxis(coefficients, 2, 0).take(cell.astype(int), axis=2)
    return functools.reduce(lambda value, coefficient: value * offset + coefficient, powers)


def _exact_averages(payoff: Payoff, means: Vector, deviation: float) -> Float[np.ndarray, "2 n"]:
    dtype = payoff.edges.dtype
    averages = functools.partial(_averages, payoff, np.asarray(deviation, dtype))
    return in_batches(averages, _BATCH, means.astype(dtype)).T.astype(float)


@compiled
def _averages(payoff: Payoff, deviation: Any, means: Vector) -> Float[Array, "n 2"]:
    return jax.lax.map(lambda mean: jnp.stack(payoff.average(mean, deviation)), means)
