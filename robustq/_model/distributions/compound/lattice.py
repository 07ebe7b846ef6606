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
from jaxtyping import Array, Bool, Float

from ..base import Scalar
from .counts import Count
from .planning import CELLS, Band, Plan
from .severity import Severity, is_whole

PerCell = Float[Array, " cells"]

# Rounding loses a twelfth of a cell's square from the variance for each amount. So an atom between
# cells is rounded only up to the first number of amounts, or the second if it is a large one.
_FEW_AMOUNTS, _FEW_LARGE_ATOMS = 10, 100
# A cell with this many times the mass of either neighbour holds an atom, not a density.
_ATOM_RATIO = 2


class Cells(NamedTuple):
    """The law of a positive sum, from the band's outer side inwards."""

    masses: PerCell  # May be slightly negative, from rounding or the spline.
    positions: PerCell  # In steps from the lattice's first cell.
    widths: PerCell  # 1 where the mass is that of a density over the cell, and 0 for an atom.
    noise: PerCell  # The size of rounding errors in the masses.


def cells(severity: Severity, count: Count, band: Band, plan: Plan, log_zero: Scalar) -> Cells:
    """The lattice law of the sum, less its atom at 0, whose log-probability is `log_zero`."""
    dtype = log_zero.dtype
    position = jnp.where(severity.values > plan.cap, plan.cap, severity.values) / plan.step
    nearest = jnp.round(jax.lax.stop_gradient(position))
    sharp = severity.is_atom & is_whole(position)
    sharp |= severity.is_large_atom & (plan.tilted_count <= _FEW_LARGE_ATOMS)
    rounded = sharp | (severity.is_atom & (plan.tilted_count <= _FEW_AMOUNTS))
    rounded_off = jnp.where(rounded, severity.masses * (position - nearest), 0)
    offsets = jax.ops.segment_sum(rounded_off, nearest.astype(jnp.int32), CELLS)
    position = jnp.where(rounded, nearest, position)
    survival = _spline_survival(position, severity.masses)
    within_a_cell = jnp.sum(jnp.where(position < 1, severity.masses * position * (1 - position), 0))

    # The transforms are E exp(s · cell) at s = tilt - i · frequency.
    tilt = plan.tilt * plan.step
    index = jnp.arange(CELLS, dtype=dtype)
    last_used = plan.cap / plan.step + 4
    tilting = jnp.exp(tilt * jnp.minimum(index, last_used))
    s = jax.lax.complex(
        jnp.full(CELLS // 2 + 1, tilt), -2 * math.pi / CELLS * index[: CELLS // 2 + 1]
    )
    # Summing by parts gives E exp(s Y) - 1 without the cancellation that a large count magnifies.
    # Dividing by the B-spline's own transform turns it into the interpolating spline.
    backward = -jnp.expm1(-s)
    second_difference = backward**2 / (1 - backward)
    excess = backward * jnp.fft.rfft(survival * tilting) / (1 + second_difference / 6)
    # Many amounts far narrower than a cell would set off ripples from cell to cell. A fourth
    # difference damps them within a few cells, and changes none of the first three moments.
    excess -= within_a_cell.astype(s.dtype) * (second_difference / 4) ** 2
    cumulant = count.cumulant(excess)
    scale = jax.lax.stop_gradient(cumulant[0].real)
    transform = jnp.exp(cumulant - scale.astype(s.dtype))
    positive = jnp.fft.irfft(transform - jnp.exp(log_zero - scale).astype(s.dtype))
    moved = jnp.fft.irfft(
        transform * count.cumulant_slope(excess) * jnp.fft.rfft(offsets * tilting)
    )

    order = jnp.arange(CELLS, dtype=jnp.int32)
    order = jnp.where(band.side > 0, order[::-1], order)
    positive, moved = (each[(plan.first + order) % CELLS] for each in (positive, moved))
    eps = float(jnp.finfo(dtype).eps)
    # Far on the inner side the factor would overflow; no cell there is used.
    log_untilting = scale - tilt * (plan.first + order).astype(dtype)
    untilting = jnp.exp(jnp.minimum(log_untilting, -math.log(eps)))
    noise = 4 * eps
    filled = positive > noise
    shift = jnp.where(filled, moved, 0) / jnp.where(filled, positive, 1)
    shift = jnp.clip(shift, -_FEW_LARGE_ATOMS / 2, _FEW_LARGE_ATOMS / 2)
    only_atoms = jnp.all(sharp | (severity.masses <= 0) | (severity.values > plan.cap))
    widths = jnp.where(only_atoms | _stands_out(positive), 0, jnp.ones_like(positive))
    return Cells(positive * untilting, order.astype(dtype) + shift, widths, noise * untilting)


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
