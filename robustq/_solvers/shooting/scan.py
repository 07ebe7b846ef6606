"""A scan of the free curve at fixed points, to learn where flats are needed.

An adaptive step can stride over a narrow dip, and the two changes of sign in it then go unseen.
So the scan says which cell holds each change of sign of G′, and only that cell is searched for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..solution import Scalar
from .free_curve import free_curve
from .system import RightHandSide, System, Vector

# Points are added at these distances from each break. The inner pair sees the jump, and takes
# breaks that differ only by rounding for one. The outer pair shows which way the curve runs there.
_BESIDE_A_BREAK = np.array([-1e-5, -1e-9, 1e-9, 1e-5])
# A fall of less than this, relative to the numbers that the curve is computed from, is rounding.
_NOISE = 1e-12


class ScanPoints(NamedTuple):
    """Scores in rising order, and the system there. They do not depend on λ.

    Cell i lies to the left of point i, and one more cell follows the last point. A cell that holds
    a break shrinks to that break, and the first and the last cell are the two ends of the range.
    """

    z: Vector
    coefficients: RightHandSide
    cell_start: Float[Array, " n+1"]
    cell_end: Float[Array, " n+1"]

    @classmethod
    def of(cls, system: System, reach: Scalar, count: int) -> "ScanPoints":
        """`count` evenly spaced points from -`reach` to `reach`, and more beside the breaks."""
        beside = jnp.clip(system.breaks[:, None] + _BESIDE_A_BREAK[None], -reach, reach)
        z = jnp.sort(jnp.concatenate([reach * np.linspace(-1, 1, count), beside.ravel()]))
        left, right = jnp.append(-reach, z), jnp.append(z, reach)
        breaks = system.breaks[:, None]
        next_break = jnp.min(jnp.where(breaks >= left[None], breaks, jnp.inf), axis=0)
        start, end = (jnp.where(next_break < right, next_break, side) for side in (left, right))
        return cls(z, system.at(z), start, end)


class Scan(NamedTuple):
    """The free curve at the scan's points, for one λ."""

    wealth: Vector  # -inf below the floor, and inf above the cap.
    falls: Bool[Array, " n"]  # Whether it is lower than at the point before.

    @classmethod
    def of(cls, points: ScanPoints, log_multiplier: Scalar, typical_wealth: Scalar) -> "Scan":
        coefficients = points.coefficients
        wealth = free_curve(coefficients, log_multiplier, typical_wealth)
        aversion = coefficients.log_ratio(wealth, log_multiplier)[1]
        noise = _NOISE * (wealth + (1 + jnp.abs(log_multiplier)) / aversion)
        falls = wealth + jnp.where(noise > 0, noise, 0) < jnp.append(-jnp.inf, wealth[:-1])
        below_floor = (wealth <= coefficients.floor) | (log_multiplier == jnp.inf)
        wealth = jnp.where(wealth >= coefficients.cap, jnp.inf, wealth)
        return cls(jnp.where(below_floor, -jnp.inf, wealth), falls)
