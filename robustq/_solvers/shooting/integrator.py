"""Adaptive integration of y′ = f(z), by the Gauss method of 16 stages.

Once Q is known, the right sides of the ODE depend on the score alone. The stages of a step are then
independent, so that a step of order 32 costs one vectorised evaluation. That is why the stepper is
our own: with diffrax's Dopri8 and PID controller a solve took seven times as long to run, and
twice as long to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from ..._numerics import normal
from ..solution import Scalar
from .system import Flag, Index, Vector

STAGES = 16
_ROOTS, _WEIGHTS = legendre.leggauss(STAGES)
# From a function's values at the stages to the last two terms of its Chebyshev series.
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(_ROOTS, STAGES - 1))[-2:]
# These three sums over the stages are all that a step needs.
_SUMS = np.vstack([_WEIGHTS / 2, _LAST_TERMS])

# The bound on those last terms, relative to the integral. A step's own error is about its square.
_TOLERANCE = 1e-7
# A kink that is not among the breaks leaves an error of the order of the shortest step squared.
# The longest is the scale on which the normal density changes.
_SHORTEST_STEP, _LONGEST_STEP = 1e-4, 1.0
# The usual controller of the step size: aim a little short, and at most double.
_SAFETY, _MAX_GROWTH = 0.9, 2.0
# A step is stretched by up to this factor to land on a break, so as to leave no sliver before it.
_MAX_STRETCH = 1.2
# Besides one for each break. The widest range takes 60, and each sharp bend about ten more.
_MAX_STEPS = 120


class Integral(NamedTuple):
    """Some integrals, and the scores at which their steps meet, padded with the last one."""

    totals: Float[Array, " integrals"]
    edges: Float[Array, " edges"]
    success: Flag


class _Stepping(NamedTuple):
    z: Scalar
    totals: Float[Array, " integrals"]
    step_size: Scalar
    edges: Float[Array, " edges"]
    accepted: Index


def count_edges(breaks: int) -> int:
    """The length of `Integral.edges` for so many breaks."""
    return breaks + _MAX_STEPS + 2


def integrate(
    slopes: Callable[[Vector], Float[Array, "integrals n"]],
    start: Scalar,
    end: Scalar,
    breaks: Float[Array, " breaks"],
    scales: Float[Array, " integrals"],
) -> Integral:
    """Integrate `slopes`, which are smooth between the `breaks`, from `start` to `end`.

    Each integral's error is relative to its own size plus its entry in `scales`.
    """

    def step(state: _Stepping) -> _Stepping:
        left, size = state.z, state.step_size
        next_break = jnp.min(jnp.where(breaks > left, jnp.minimum(breaks, end), end))
        right = jnp.where(next_break < left + _MAX_STRETCH * size, next_break, left + size)
        values = slopes(left + (right - left) * (1 + _ROOTS) / 2)
        sums = (right - left) * jnp.sum(_SUMS[:, None] * values[None], axis=-1)
        totals = state.totals + sums[0]
        errors = (jnp.abs(sums[1]) + jnp.abs(sums[2])) / (jnp.abs(totals) + scales)
        # A NaN is let through: it ends the integration soonest, and spoils `success`.
        excess = jnp.max(jnp.where(errors > 0, errors, 0)) / _TOLERANCE
        accept = (excess <= 1) | (size <= _SHORTEST_STEP)
        grown = size * jnp.clip(_SAFETY * excess ** (-1 / STAGES), 1, _MAX_GROWTH)
        size = jnp.where(accept, grown, (right - left) / 2)
        return _Stepping(
            z=jnp.where(accept, right, left),
            totals=jnp.where(accept, totals, state.totals),
            step_size=jnp.clip(size, _SHORTEST_STEP, _LONGEST_STEP),
            edges=jnp.where(places == state.accepted + 1, right, state.edges),
            accepted=jnp.where(accept, state.accepted + 1, state.accepted),
        )

    places = jnp.arange(count_edges(breaks.size))
    first = _Stepping(
        z=start,
        totals=jnp.zeros_like(scales),
        step_size=jnp.full_like(start, _LONGEST_STEP),
        edges=jnp.where(places == 0, start, end),
        accepted=jnp.array(0),
    )
    last = jax.lax.while_loop(
        lambda state: (state.z < end) & (state.accepted < breaks.size + _MAX_STEPS), step, first
    )
    return Integral(last.totals, last.edges, (last.z >= end) & jnp.isfinite(last.totals).all())


def stages_between(left: Vector, right: Vector) -> tuple[Vector, Vector]:
    """The stages of these steps as a quadrature over p: their scores, and their log masses."""
    half = (right - left)[:, None] / 2
    z, weights = (
        (left[:, None] + half * (1 + _ROOTS[None])).ravel(),
        (half * _WEIGHTS[None]).ravel(),
    )
    log_mass = jnp.log(jnp.where(weights > 0, weights, 1)) + normal.log_density(z)
    return z, jnp.where(weights > 0, log_mass, -jnp.inf)
