"""Gathering a band's cells into a few pieces of the quantile function.

Each piece keeps the mass, mean and variance of its cells. So expectations, and their derivatives,
are far more accurate than the number of pieces suggests.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base import Scalar
from .lattice import LatticeLaw, PerCell
from .planning import CELLS, Band, Lattice

PerPiece = Float[Array, " pieces"]

# A piece whose variance, in squared cells, is below this is an atom; a density has 1/12 or more.
_ATOM_VARIANCE = 1e-6
# A band is sound if its cells hold its probability to the first share, and the bound on rounding
# stays below the second. The bound is about ten times the error, and only heavy tails come near it.
_MISSING_MASS, _MOST_NOISE = 1e-3, 0.05


class PieceMoments(NamedTuple):
    """Parts of a law. One of no mass is unused."""

    masses: PerPiece
    means: PerPiece
    deviations: PerPiece


def linear_shape(fall: Array) -> tuple[Array, Array]:
    """Where a linear piece has its mean, and its standard deviation, as shares of its rise.

    The density of the score falls by the factor exp(-`fall`) over the piece. Both formulas are
    right to second order in `fall`, and stay bounded.
    """
    return (1 - jnp.tanh(fall / 6)) / 2, jax.lax.rsqrt(12 + 0.6 * fall**2)


def gather(
    cells: LatticeLaw, band: Band, plan: Lattice, log_zero: Scalar, size: int
) -> tuple[PieceMoments, Bool[Array, ""]]:
    """The `size` pieces of a band, and whether rounding has left them accurate."""
    eps = float(jnp.finfo(log_zero.dtype).eps)
    # Probabilities are counted from the outer end, in units of the band's inner one. The atom at
    # zero comes before all cells below the median, and after them above it.
    before = jnp.where(band.side > 0, 0, jnp.exp(log_zero)) / band.inner
    end = jnp.where(band.side > 0, -jnp.expm1(log_zero), 1) / band.inner
    outer, inner = (_between(p, before, end) for p in (band.outer / band.inner, jnp.ones_like(end)))
    reached = _never_falling(jnp.pad(jnp.cumsum(cells.masses / band.inner), (1, 0))) + before
    within = _between(reached, outer, inner)
    masses = jnp.diff(within)
    used = masses > max(32 * eps, 1e-11) * within[1:]  # Anything less is rounding.
    masses = jnp.where(used, masses, 0)

    # A cell on an edge of the band gives only its part on this side.
    whole = jnp.where(used, jnp.diff(reached), 1)
    outer_cut = jnp.where(used, within[:-1] - reached[:-1], 0) / whole
    inner_cut = jnp.where(used, reached[1:] - within[1:], 0) / whole
    positions = cells.positions + band.side * cells.widths * (inner_cut - outer_cut) / 2
    widths = cells.widths * (1 - outer_cut - inner_cut)

    owner = _owners(jax.lax.stop_gradient(within), used, size)
    totals = jax.ops.segment_sum(masses, owner, size)
    shares = masses / jnp.where(totals > 0, totals, 1)[owner]
    means = jax.ops.segment_sum(shares * positions, owner, size)
    squares = (positions - means[owner]) ** 2 + widths**2 / 12
    variances = jax.ops.segment_sum(shares * squares, owner, size)
    spread = variances > _ATOM_VARIANCE
    deviations = jnp.where(spread, jnp.sqrt(jnp.where(spread, variances, 1)), 0)
    means = jnp.maximum(means + plan.first.astype(means.dtype), 0)

    inside = within[1:] < (1 - _MISSING_MASS) * inner
    noisy = jnp.any(inside & (cells.noise / band.inner > _MOST_NOISE * within[1:]))
    complete = jnp.abs(totals.sum() - (inner - outer)) <= _MISSING_MASS * inner
    sound = (inner <= outer) | (complete & ~noisy)
    return PieceMoments(totals * band.inner, means * plan.step, deviations * plan.step), sound


def _between(value: Array, low: Scalar, high: Scalar) -> Array:
    """`clip`, but with the whole derivative of `value` where that equals a bound."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def _never_falling(values: Array) -> Array:
    """The running maximum. Taking it by index keeps its derivative cheap."""
    fixed = jax.lax.stop_gradient(values)
    index = jnp.arange(values.size, dtype=jnp.int32)
    return values[jax.lax.cummax(jnp.where(fixed >= jax.lax.cummax(fixed), index, 0))]


def _owners(within: Array, used: Bool[Array, " cells"], size: int) -> PerCell:
    """The piece of each cell, so that no piece is long in the score or in the amount.

    A large atom then has a piece to itself, and so do two atoms with a gap between them.
    """
    # Over one band, the logarithm of the probability is nearly linear in the score.
    middle = jnp.maximum((within[:-1] + within[1:]) / 2, jnp.finfo(within.dtype).tiny)
    index = jnp.arange(CELLS, dtype=within.dtype)
    first, last = jnp.argmax(used), CELLS - 1 - jnp.argmax(used[::-1])

    def progress(measure: PerCell) -> PerCell:
        length = measure[last] - measure[first]
        return jnp.clip((measure - measure[first]) / jnp.where(length > 0, length, 1), 0, 1)

    share = (progress(jnp.log(middle)) + progress(index)) / 2
    return jnp.minimum((share * size).astype(jnp.int32), size - 1)
