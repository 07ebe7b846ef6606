"""The law of the sum on one band's lattice, by a tilted fast Fourier transform.

An amount between cells is put on the lattice in one of two ways.

- *Spread* over the cells around it, with the weights of cubic spline interpolation. That keeps its
  first three moments, so the error stays small over 100,000 amounts, even on a lattice whose cells
  are wider than one amount. But some weights are negative, which blurs an atom.
- *Rounded* to the nearest cell. A second transform carries what was rounded off, and each cell of
  the sum is moved by its mean. An atom of the sum stays sharp and in its place.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._xla.vectors import take
from ..base import Scalar
from .counts import Count
from .planning import CELLS, Band, Lattice
from .severity import Severity, is_whole

PerCell = Float[Array, " cells"]

# Rounding loses a twelfth of a cell's square from the variance for each amount. So an atom between
# cells is rounded only up to the first number of amounts, or the second if it is a large one.
_FEW_AMOUNTS, _FEW_LARGE_ATOMS = 10, 100
# A cell with this many times the mass of either neighbour holds an atom, not a density.
_ATOM_RATIO = 2
# The cells that a cubic B-spline covers.
_SPLINE_WIDTH = 4


class LatticeLaw(NamedTuple):
    """The law of a positive sum, from the band's outer side inwards."""

    masses: PerCell  # May be slightly negative, from rounding or the spline.
    positions: PerCell  # In steps from the lattice's first cell.
    widths: PerCell  # 1 where the mass is that of a density over the cell, and 0 for an atom.
    noise: PerCell  # The size of rounding errors in the masses.


def cells(
    severity: Severity, count: Count, band: Band, plan: Lattice, log_zero: Scalar
) -> LatticeLaw:
    """The lattice law of the sum, less its atom at 0, whose log-probability is `log_zero`."""
    dtype, eps = log_zero.dtype, float(jnp.finfo(log_zero.dtype).eps)
    placed = _place(severity, plan)
    tilted, moved, log_scale = _tilted_sum(placed, count, plan, log_zero)

    # The transform is periodic, so the lattice may start anywhere.
    order = jnp.arange(CELLS, dtype=jnp.int32)
    order = jnp.where(band.side > 0, order[::-1], order)
    tilted, moved = (take(each, (plan.first + order) & (CELLS - 1)) for each in (tilted, moved))
    log_untilting = log_scale - plan.tilt * plan.step * (plan.first + order).astype(dtype)
    # Far on the inner side the factor would overflow; no cell there is used.
    untilting = jnp.exp(jnp.minimum(log_untilting, -math.log(eps)))

    noise = 4 * eps  # The tilted masses sum to 1.
    filled = tilted > noise
    shift = jnp.where(filled, moved, 0) / jnp.where(filled, tilted, 1)
    shift = jnp.clip(shift, -_FEW_LARGE_ATOMS / 2, _FEW_LARGE_ATOMS / 2)
    widths = jnp.where(placed.only_atoms | _stands_out(tilted), 0, jnp.ones_like(tilted))
    return LatticeLaw(tilted * untilting, order.astype(dtype) + shift, widths, noise * untilting)


class _Placed(NamedTuple):
    """The law of one amount on the lattice."""

    survival: PerCell  # See `_spline_survival`.
    offsets: PerCell  # The mass that was rounded to each cell, times the distance.
    within_a_cell: Scalar  # The mean of t (1 - t) over the positions t below 1.
    only_atoms: Bool[Array, ""]  # Whether the sum has no density at all.


def _place(severity: Severity, plan: Lattice) -> _Placed:
    masses, cut = severity.masses, severity.values > plan.cap
    position = jnp.where(cut, plan.cap, severity.values) / plan.step
    nearest = jnp.round(jax.lax.stop_gradient(position))
    sharp = severity.is_atom & is_whole(position)
    sharp |= severity.is_large_atom & (plan.tilted_count <= _FEW_LARGE_ATOMS)
    rounded = sharp | (severity.is_atom & (plan.tilted_count <= _FEW_AMOUNTS))
    rounded_off = jnp.where(rounded, masses * (position - nearest), 0)
    position = jnp.where(rounded, nearest, position)
    return _Placed(
        _spline_survival(position, masses),
        jax.ops.segment_sum(rounded_off, nearest.astype(jnp.int32), CELLS),
        jnp.sum(jnp.where(position < 1, masses * position * (1 - position), 0)),
        jnp.all(sharp | cut | (masses <= 0)),
    )


def _tilted_sum(
    placed: _Placed, count: Count, plan: Lattice, log_zero: Scalar
) -> tuple[PerCell, PerCell, Scalar]:
    """The tilted masses of a positive sum, those times what was rounded off, and K(θ).

    Each transform is E exp(s · cell) at s = θ · step - i ω, for the lattice's frequencies ω.
    """
    dtype, tilt = log_zero.dtype, plan.tilt * plan.step
    reach = plan.cap / plan.step + _SPLINE_WIDTH  # Cells beyond are empty, and would overflow.
    tilting = jnp.exp(tilt * jnp.minimum(jnp.arange(CELLS, dtype=dtype), reach))
    survival, offsets = jnp.fft.rfft(jnp.stack([placed.survival, placed.offsets]) * tilting[None])

    def exp_minus_one(sign: int) -> Array:
        """exp(sign · s) - 1, with the factors that depend on ω alone worked out beforehand."""
        turn = np.expm1(-sign * 2j * np.pi * np.fft.rfftfreq(CELLS)).astype(survival.dtype)
        growth = jnp.expm1(sign * tilt).astype(survival.dtype)
        return growth + (1 + growth) * turn

    first_difference = -exp_minus_one(-1)
    second_difference = first_difference * exp_minus_one(1)
    # Summing by parts gives E exp(s Y) - 1 without the cancellation that a large count magnifies.
    # Dividing by the B-spline's own transform turns it into the interpolating spline.
    excess = first_difference * survival / (1 + second_difference / 6)
    # Many amounts far narrower than a cell would set off ripples from cell to cell. A fourth
    # difference damps them within a few cells, and changes none of the first three moments.
    excess -= placed.within_a_cell.astype(excess.dtype) * second_difference**2 / 16

    cumulant = count.cumulant(excess)
    log_scale = jax.lax.stop_gradient(cumulant[0].real)
    transform = jnp.exp(cumulant - log_scale.astype(excess.dtype))
    positive = transform - jnp.exp(log_zero - log_scale).astype(excess.dtype)
    moved = transform * count.cumulant_slope(excess) * offsets
    return jnp.fft.irfft(positive), jnp.fft.irfft(moved), log_scale


def _spline_survival(position: Float[Array, " values"], masses: Float[Array, " values"]) -> PerCell:
    """For each cell from -1 on, the mass that cubic B-splines at `position` put above it.

    What they would put there if every position were 0 is taken off.
    """
    cell = jnp.floor(jax.lax.stop_gradient(position))
    ahead = position - cell
    powers = jnp.stack([masses * ahead**k for k in range(4)], axis=1)
    zeroth, first, second, third = jax.ops.segment_sum(powers, cell.astype(jnp.int32), CELLS).T

    def later(values: PerCell, cells: int) -> PerCell:
        return jnp.pad(values[:-cells], (cells, 0))

    # A position t past cell j has above the cells j - 1, j and j + 1 the masses 1 - (1 - t)³/6,
    # (1 + 3t + 3t² - 2t³)/6 and t³/6. `gained` is what it has there more than at t = 0.
    gained = (3 * first - 3 * second + third) + later(3 * first + 3 * second - 2 * third, 1)
    gained += later(third, 2)
    # Moving a spline from cell j to j + 1 carries its own weights past the cells j - 1, j, j + 1.
    beyond = jnp.pad(jax.lax.cumsum(zeroth[1:], reverse=True), (0, 1))
    return (gained + beyond + 4 * later(beyond, 1) + later(beyond, 2)) / 6


def _stands_out(masses: PerCell) -> Bool[Array, " cells"]:
    padded = jnp.pad(masses, 1)
    return masses > _ATOM_RATIO * jnp.maximum(padded[:-2], padded[2:])
