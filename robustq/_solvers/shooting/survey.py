"""A look along the free curve, to learn where flats are needed and which step holds each event.

An adaptive step can stride over a narrow dip, and the two changes of sign in it then go unseen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..solution import Scalar
from .system import Points, States, System, free_curve

# Breaks closer than this count as one.
_SIDE = 1e-9


class Stations(NamedTuple):
    """Scores in rising order, on both sides of every break, and the cell to the left of each.

    A cell runs from `opening` to `closing`. They are equal at a break, and in the first cell and
    the extra last one, which are the ends of the range.
    """

    z: Points
    states: States
    opening: Float[Array, " n+1"]
    closing: Float[Array, " n+1"]


class Survey(NamedTuple):
    """The free curve at the stations: -inf under the floor, and inf over the cap.

    `falls` marks the stations that Q cannot reach by following it.
    """

    free: Points
    falls: Bool[Array, " n"]


def stations_of(system: System, reach: Scalar, count: int) -> Stations:
    """`count` evenly spaced stations from -`reach` to `reach`, and more beside the breaks."""
    # The outer pair shows which way the curve runs next to a break.
    offsets = jnp.array([-1e-5, -_SIDE, _SIDE, 1e-5])
    beside = jnp.clip(system.breaks[:, None] + offsets[None], -reach, reach).ravel()
    z = jnp.sort(jnp.concatenate([jnp.linspace(-reach, reach, count), beside]))
    following = jnp.append(system.breaks, jnp.inf)[jnp.searchsorted(system.breaks, z[:-1])]
    broken = following < z[1:]
    opening, closing = (
        jnp.concatenate([-reach[None], jnp.where(broken, following, side), reach[None]])
        for side in (z[:-1], z[1:])
    )
    return Stations(z, system.at(z), opening, closing)


def survey_of(stations: Stations, log_multiplier: Scalar, guess: Scalar) -> Survey:
    """The free curve for this multiplier."""
    wealth, aversion, under, over = free_curve(stations.states, log_multiplier, guess)
    noise = 1e-12 * (wealth + (1 + jnp.abs(log_multiplier)) / aversion)
    falls = jnp.append(False, wealth[1:] < wealth[:-1] - jnp.nan_to_num(noise[1:]))
    free = jnp.where(under, -jnp.inf, jnp.where(over, jnp.inf, wealth))
    return Survey(free, falls | under | over)
