"""Choosing each band's tilt and lattice, from Chernoff's bounds on the sum.

With the cumulant function K(θ) = log E exp(θ S), the law *tilted* by θ has the probabilities
P(S = x) exp(θ x - K(θ)). Chernoff's bound is P(S > x) ≤ exp(K(θ) - θ x) for every θ > 0, and the
same for P(S < x) with θ < 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..base import Scalar
from .counts import Count
from .severity import Severity

CELLS = 8192
"""The cells of a lattice: about 500 to a standard deviation of the sum. A power of 2."""

# The edges of the bands in float64. They are narrow where a heavy tail grows fastest while a
# lattice can still resolve it.
_EDGES = (-20, -15, -10, -5, -2, 0, 1, 2, 3, 4, 5, 6, 7.5, 9, 10, 11, 12.25, 14.5, 17, 20)
# In float32 they are this much nearer to 0, as fewer digits carry a tilted law less far.
_SINGLE_PRECISION_SCALE = 0.4
# Cells left free at both ends of a lattice, for the spline that spreads an amount over cells.
_MARGIN = 64
# Bisection for log(|θ| · cap) starts here: a count of 1e8 with a large dispersion needs 1e-9.
_LEAST_LOG_TILT = -24.0
# These halvings give θ to 3e-5, well inside its distance from a negative binomial's pole.
_TILT_HALVINGS = 20
# A bound holds at every θ, and one within 1% of the best is nearly as tight.
_BOUND_HALVINGS = 12


class Band(NamedTuple):
    """The scores between two edges on one side of the median, by the probability beyond each."""

    side: Scalar  # 1 above the median and -1 below.
    outer: Scalar
    inner: Scalar


def band_edges(dtype: np.dtype) -> np.ndarray:
    """The scores that divide the bands, in rising order."""
    return np.array(_EDGES) * (1 if dtype == np.float64 else _SINGLE_PRECISION_SCALE)


def tail_probability(z: np.ndarray) -> np.ndarray:
    """Φ(-|z|), for constants."""
    return np.vectorize(math.erfc)(np.abs(z) / math.sqrt(2)) / 2


def bands(dtype: np.dtype) -> Band:
    """Every band, as a batch."""
    edges = band_edges(dtype)
    tails = np.stack([tail_probability(edges[:-1]), tail_probability(edges[1:])])
    fields = (np.where(edges[1:] > 0, 1, -1), tails.min(axis=0), tails.max(axis=0))
    return Band(*(jnp.asarray(field, dtype) for field in fields))


class Lattice(NamedTuple):
    """How to compute one band."""

    cap: Scalar  # Amounts are cut down to this, which leaves the band's probabilities as they are.
    tilt: Scalar  # θ.
    step: Scalar  # The distance between cells.
    first: Int[Array, ""]  # The lattice starts at `first * step`.
    tilted_count: Scalar  # The mean number of amounts under the tilted law.


def plan(severity: Severity, count: Count, band: Band, log_zero: Scalar) -> Lattice:
    """The plan for `band`. `log_zero` is log P(S = 0)."""
    eps = float(jnp.finfo(log_zero.dtype).eps)
    values, masses = severity.coarse()
    cap, upper_bound = _cap(severity, count, band, values, masses)
    # From here on, amounts are in units of the cap.
    total = _Sum(jnp.minimum(values / cap, 1), masses, count)
    tilt = jnp.where(
        band.side > 0,
        _upper_tilt(total, band, upper_bound / cap),
        _lower_tilt(total, band, log_zero),
    )
    # What lies outside the lattice wraps around into it, so it must be near rounding.
    log_outside = jnp.full_like(cap, 0.85 * math.log(eps))
    low, high = jax.vmap(total.bound, (None, 0, None))(
        tilt, jnp.array([-1, 1], cap.dtype), log_outside
    )
    low = jnp.maximum(low, 0)
    step = _aligned(cap * jnp.maximum(high - low, 1) / (CELLS - 2 * _MARGIN), severity)
    first = jnp.floor(low * cap / step).astype(jnp.int32) - _MARGIN
    excess = total.excess(tilt)
    return Lattice(cap, tilt / cap, step, first, count.cumulant_slope(excess) * (1 + excess))


def _cap(
    severity: Severity, count: Count, band: Band, values: Array, masses: Array
) -> tuple[Scalar, Scalar]:
    """An amount that no single one need exceed, and a bound on the sum within the band.

    A greater amount is either too rare to matter, or takes the sum beyond the band, cut or not.
    """
    negligible = float(jnp.finfo(values.dtype).eps) ** 0.5
    chance, tails = jnp.where(band.side > 0, band.outer, 0.5), severity.tails()

    def exceeded_by_any(chance: Scalar) -> Scalar:
        index = jnp.sum(tails > jnp.minimum(chance / count.mean, 0.5)) - 1
        return severity.values[jnp.maximum(index, 0)]

    # The sum exceeds the bound only if an amount exceeds `rare` or the amounts cut to it do.
    rare = exceeded_by_any(chance / 2)
    least_positive = jnp.min(jnp.where(severity.values > 0, severity.values, jnp.inf))
    rare = jnp.maximum(rare, jnp.where(least_positive < jnp.inf, least_positive, 1))
    total = _Sum(jnp.minimum(values / rare, 1), masses, count)
    sides = jnp.array([-1, 1], values.dtype)
    log_chances = jnp.log(jnp.stack([jnp.full_like(chance, negligible), chance / 2]))
    low, high = rare * jax.vmap(total.bound, (None, 0, 0))(0 * rare, sides, log_chances)
    # A twentieth more keeps the cut amounts, and what the spline spreads of them, out of the band.
    decisive = 1.05 * (high - jnp.maximum(low, 0))
    return jnp.maximum(jnp.minimum(exceeded_by_any(negligible * chance), decisive), rare), high


def _upper_tilt(total: "_Sum", band: Band, edge: Scalar) -> Scalar:
    """The least tilt under which rounding at the outer `edge` costs only a fifth of the digits.

    A stronger one would spread a heavy tail over many multiples of the cap, and so widen the cells.
    """
    allowed = jnp.log(band.outer) - 0.2 * math.log(jnp.finfo(edge.dtype).eps)

    def is_enough(tilt: Scalar) -> Array:
        cumulant, mean = total.cumulant_and_mean(tilt)
        return ~((cumulant - tilt * edge > allowed) & (mean < edge) & jnp.isfinite(cumulant))

    return _first_tilt(is_enough, jnp.ones_like(edge), _TILT_HALVINGS)


def _lower_tilt(total: "_Sum", band: Band, log_zero: Scalar) -> Scalar:
    """The tilt that makes both edges of the band equally likely."""
    log_chances = jnp.maximum(jnp.log(jnp.stack([band.outer, band.inner])), log_zero)
    bounds = jax.vmap(total.bound, (None, None, 0))(0 * log_zero, -1, log_chances)
    length, fall = jnp.diff(jnp.maximum(bounds, 0))[0], jnp.diff(log_chances)[0]
    strongest = _strongest_tilt(log_zero.dtype)
    return -jnp.where(fall < strongest * length, fall / length, jnp.where(fall > 0, strongest, 0))


def _strongest_tilt(dtype: np.dtype) -> float:
    """With amounts up to 1, no exponential overflows or underflows under this tilt."""
    return 0.7 * math.log(jnp.finfo(dtype).max)


def _aligned(step: Scalar, severity: Severity) -> Scalar:
    """The next wider step that puts all atoms on cells, or else the greatest, if there is one."""
    unit, greatest = severity.common_unit()
    unit = jnp.where(unit >= step, unit, greatest)
    cells = jnp.floor(unit / step)
    return jnp.where((cells >= 1) & (cells <= CELLS**2), unit / cells, step)


class _Sum(NamedTuple):
    """The sum of a random `number` of amounts that take these values, none above 1."""

    values: Float[Array, " bins"]
    masses: Float[Array, " bins"]
    number: Count

    def excess(self, tilt: Scalar) -> Scalar:
        return jnp.sum(self.masses * jnp.expm1(tilt * self.values))

    def cumulant_and_mean(self, tilt: Scalar) -> tuple[Scalar, Scalar]:
        """K(θ), and the tilted law's mean K'(θ)."""
        growth = jnp.expm1(tilt * self.values)
        excess, slope = (
            jnp.sum(self.masses * growth),
            jnp.sum(self.masses * self.values * (growth + 1)),
        )
        return self.number.cumulant(excess), self.number.cumulant_slope(excess) * slope

    def bound(self, tilt: Scalar, side: Scalar | int, log_chance: Scalar) -> Scalar:
        """An amount that the tilted sum passes, towards `side`, with at most this probability."""
        base = self.number.cumulant(self.excess(tilt))

        def is_past_the_best(more: Scalar) -> Array:
            cumulant, mean = self.cumulant_and_mean(tilt + more)
            return ~((more * mean - (cumulant - base) < -log_chance) & jnp.isfinite(cumulant))

        more = _first_tilt(is_past_the_best, side * jnp.ones_like(tilt), _BOUND_HALVINGS)
        return (self.number.cumulant(self.excess(tilt + more)) - base - log_chance) / more


def _first_tilt(holds: Callable[[Scalar], Array], side: Scalar, halvings: int) -> Scalar:
    """The tilt towards `side` just short of where `holds` becomes true, or the strongest one."""
    strongest = math.log(_strongest_tilt(side.dtype))

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        past = holds(side * jnp.exp(middle))
        return jnp.where(past, low, middle), jnp.where(past, middle, high)

    bracket = jnp.full_like(side, _LEAST_LOG_TILT), jnp.full_like(side, strongest)
    return side * jnp.exp(jax.lax.fori_loop(0, halvings, halve, bracket)[0])
