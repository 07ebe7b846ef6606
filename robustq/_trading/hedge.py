"""A strategy's wealth and holdings on many paths at once, from a small table at each date."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from .clock import Clock, Moment
from .payoff import Payoff
from .strategy import Strategy

Vector = Float[np.ndarray, " n"]

# With this spacing, in standard deviations and in scores, interpolation is good to about 1e-4.
_SPACING, _WIDEST = 1 / 3, 0.2
_EARLY = 0.25
_QUINTIC = np.linalg.inv(np.vander(np.arange(-2, 4)))


class Hedge(NamedTuple):
    """A strategy, made ready for the dates of `moments`. Results are in NumPy."""

    moments: list[Moment]
    spread: float
    whole: Payoff
    # A large sample's payoff has many panels; fewer serve, and fewer still far from maturity.
    early: Payoff
    late: Payoff

    @classmethod
    def of(cls, strategy: Strategy, times: Vector) -> "Hedge":
        clock, payoff = strategy._clock, strategy._payoff
        # A date that is short of a change of coefficients only by rounding trades on the new ones.
        changes = np.asarray(clock.times, float)
        ahead = changes[np.minimum(np.searchsorted(changes, times), changes.size - 1)]
        dates = np.where(ahead - times < 1e-7 * times[-1], ahead, times).astype(payoff.edges.dtype)
        moments = [jax.tree.map(lambda a: np.asarray(a, float), _moment(clock, t)) for t in dates]
        narrowest = min(math.sqrt(moment.unknown) for moment in moments if moment.unknown > 0)
        early, late = (payoff.coarsened(clock.spread, width) for width in (_EARLY, narrowest))
        return cls(moments, float(clock.spread), payoff, early, late)

    def payoff(self, scores: Vector) -> Vector:
        """The terminal wealth at `scores`."""
        return _in_batches(
            lambda z: _at(self.whole, z), scores.astype(self.whole.edges.dtype), 4096
        )

    def position(self, now: Moment, scores: Vector) -> tuple[Vector, Float[np.ndarray, "stocks n"]]:
        """Wealth and holdings, where `scores` is the part of the score that is known by `now`."""
        unknown, discount = float(now.unknown), float(now.discount)
        if unknown > 0:
            payoff = self.early if unknown >= _EARLY**2 else self.late
            level, slope = _tabulated(payoff, scores - self.spread * unknown, math.sqrt(unknown))
        else:  # Risk earns nothing from here on, so the payoff is already known.
            level, slope = self.payoff(scores), np.zeros_like(scores)
        return discount * level, discount * np.outer(now.mix, slope)


def _tabulated(payoff: Payoff, means: Vector, deviation: float) -> Float[np.ndarray, "2 n"]:
    """`Payoff.average` at each of `means`."""
    dtype = payoff.edges.dtype

    def exactly(points: Vector) -> np.ndarray:
        width = np.asarray(deviation, dtype)
        return _in_batches(lambda z: _averages(payoff, z, width), points.astype(dtype), 16).T

    spacing = min(_SPACING * deviation, _WIDEST)
    count = math.floor(np.ptp(means) / spacing) + 6
    if count >= means.size:
        return exactly(means)
    table = exactly(means.min() + spacing * (np.arange(count) - 2))
    # On an even grid a point's cell needs no search, which is most of a spline's time.
    coefficients = sliding_window_view(table, 6, axis=1) @ _QUINTIC.T
    offset, cell = np.modf((means - means.min()) / spacing)
    powers = np.moveaxis(coefficients, 2, 0).take(cell.astype(int), axis=2)
    return functools.reduce(lambda value, coefficient: value * offset + coefficient, powers)


def _in_batches(function: Callable[[Vector], Array], points: Vector, size: int) -> np.ndarray:
    """Batches of one size, so that no number of paths or dates compiles again."""
    batches = np.pad(points, (0, -points.size % size), mode="edge").reshape(-1, size)
    return np.concatenate([function(batch) for batch in batches], dtype=float)[: points.size]


_at, _moment = jax.jit(Payoff.at), jax.jit(Clock.at)


@jax.jit
def _averages(payoff: Payoff, means: Array, deviation: Array) -> Float[Array, "n 2"]:
    return jax.lax.map(lambda mean: jnp.stack(payoff.average(mean, deviation)), means)
