"""Free boundaries: where Q leaves a flat or a bound. Panel edges put on them are *cuts*."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._xla.vectors import combine, largest, placed
from ..terms import Pieces, Scalar, States, Terms, Vector
from .ascent import Iterate, Springs
from .grid import Grid, pieces_of

PerCut = Float[Array, " cuts"]

_MARGIN = 2e-3


class Cuts(NamedTuple):
    """A fixed number of places for cuts. Those not `used` wait at the top of the grid."""

    z: PerCut
    used: Bool[Array, " cuts"]
    held_below: Bool[Array, " cuts"]  # Whether the flat or bound is below the cut, or above.
    on_floor: Bool[Array, " cuts"]  # Whether a movable flat ends here on a rising floor.

    @classmethod
    def none(cls, count: int, top: Scalar) -> "Cuts":
        never = jnp.zeros(count, bool)
        return cls(jnp.full(count, top), never, never, never)

    def holders(self, grid: Grid, rule: Quadrature) -> Int[Array, " cuts"]:
        """The nearest Gauss node on the held side, on a grid that was given the cuts first."""
        edge = grid.places[: self.z.size]
        skip = int(rule.end_weight > 0)
        node = edge * rule.size + jnp.where(self.held_below, -1 - skip, skip).astype(jnp.int32)
        return jnp.clip(node, 0, grid.z.size - 1)


def free_gap(
    states: States, q: Vector, log_multiplier: Scalar, subsidies: Float[Array, " averages"]
) -> Vector:
    """A smooth function that is positive where the free curve lies above `q`."""
    ratio = states.marginal(q)[0] - log_multiplier - states.log_price
    if not subsidies.size:
        return ratio
    return jnp.expm1(jnp.minimum(ratio, 30)) + combine(subsidies, states.weights) * jnp.exp(
        -states.log_price
    )


def followed_floor(terms: Terms, grid: Grid, now: Iterate) -> Int[Array, " n"]:
    """For each node, the row of the rising floor that Q runs along there, or 0 for none."""
    floors = grid.states.floors
    followed = jnp.zeros_like(now.last)
    if any(terms.rising_floors):
        # The last node of a flat may touch the floor without running along it.
        continues = (jnp.roll(now.last, 1) == now.last) & (jnp.roll(grid.states.floor, 1) < now.q)
        for row, rising in enumerate(terms.rising_floors):
            if rising:
                followed = jnp.where((now.q == floors[row]) & ~continues, row, followed)
    return followed


def departure(
    terms: Terms,
    z: PerCut,
    pieces: Pieces | None,
    level: PerCut,
    followed: Int[Array, " cuts"],
    log_multiplier: Scalar,
    subsidies: Float[Array, " averages"],
) -> tuple[PerCut, Bool[Array, " cuts"]]:
    """A function of z that changes sign where Q leaves `level`, or the floor that it follows.

    Also whether it is a floor that takes over, not the free curve.
    """
    states = terms.at(z, pieces)
    if not any(terms.rising_floors):
        return free_gap(states, level, log_multiplier, subsidies), jnp.zeros(z.shape, bool)
    rows = jnp.arange(len(terms.rising_floors), dtype=jnp.int32)[:, None]
    own = rows == followed[None]
    level = jnp.where(followed > 0, jnp.sum(jnp.where(own, states.floors, 0), axis=0), level)
    rivals = ~own | (followed == 0)[None]
    rivals &= jnp.array(terms.rising_floors)[:, None] | (followed > 0)[None]
    size = jax.lax.stop_gradient(jnp.abs(level) + terms.x) + jnp.finfo(z.dtype).eps ** 2
    rival = jnp.max(jnp.where(rivals, (states.floors - level[None]) / size[None], -1e3), axis=0)
    free = free_gap(states, jnp.maximum(level, states.floors[0]), log_multiplier, subsidies)
    return jnp.where(rival > free, rival, free), rival > free


def locate(
    terms: Terms, grid: Grid, rule: Quadrature, now: Iterate, count: int
) -> tuple[Cuts, PerCut, PerCut]:
    """The free boundaries of `now`, their distances from an edge, and their shares of the price."""
    z, q, gaps = grid.z, now.q, grid.z.size - 1
    followed = followed_floor(terms, grid, now)
    held = now.held | (followed > 0)
    same = jnp.where(followed[1:] > 0, followed[1:] == followed[:-1], q[1:] == q[:-1])
    # A free node that sits on a cut has the flat's very level.
    changes = ~same | (held[1:] != held[:-1])
    for piece in grid.pieces:
        if piece is not None:  # A break of the data has its edge already.
            changes &= jnp.diff(jnp.repeat(piece, rule.size)) == 0
    ends = changes & held[:-1]
    starts = changes & held[1:] & ~(held[:-1] & (followed[1:] > 0))
    moving = jnp.sum(jnp.where(now.give > 0, grid.price, 0))
    density = jnp.exp(normal.log_density(z) + grid.states.log_price)
    weight = jnp.maximum(density / jnp.where(moving > 0, moving, 1), jnp.exp(normal.log_density(z)))
    weight = jnp.minimum(weight[:-1], 1)
    # When there are more boundaries than places, the widest gaps that cost the most go first.
    urgency = jnp.maximum(weight * (z[1:] - z[:-1]) ** 2, 1e-20)
    chosen, wanted = largest(jnp.where(jnp.stack([ends, starts]), urgency[None], 0).ravel(), count)
    held_below = chosen < gaps
    gap = jnp.where(held_below, chosen, chosen - gaps)
    holder = jnp.where(held_below, gap, gap + 1)
    pieces = pieces_of(grid.pieces, holder // rule.size)
    level, follows = q[holder], followed[holder]

    def function(point: PerCut) -> tuple[PerCut, Array]:
        return departure(terms, point, pieces, level, follows, now.log_multiplier, now.subsidies)

    # Q's last step can carry a boundary just past a node, above all past a node on its cut.
    left, right = _within_pieces(terms, pieces, z[gap] - _MARGIN, z[gap + 1] + _MARGIN)
    root, found, on_floor = _crossing(function, left, right, wanted)
    found &= (root > z[0]) & (root < z[-1])
    stepwise = [row for row, rising in enumerate(terms.rising_floors) if not rising]
    movable = (level > grid.states.floors[jnp.array(stepwise)].max(axis=0)[holder]) & (
        level < terms.cap
    )
    on_floor &= found & held_below & (follows == 0) & movable
    panel = gap // rule.size
    distance = jnp.minimum(jnp.abs(root - grid.edges[panel]), jnp.abs(root - grid.edges[panel + 1]))
    cuts = Cuts(jnp.where(found, root, grid.edges[-1]), found, held_below, on_floor)
    return cuts, jnp.where(found, distance, 0), weight[gap]


def _within_pieces(
    terms: Terms, pieces: Pieces, left: PerCut, right: PerCut
) -> tuple[PerCut, PerCut]:
    for scores, piece in zip(terms.breaks(), pieces, strict=True):
        if scores is not None and piece is not None:
            ends = jnp.pad(scores, 1, constant_values=(-jnp.inf, jnp.inf))
            left, right = jnp.maximum(left, ends[piece]), jnp.minimum(right, ends[piece + 1])
    return left, right


def _crossing(
    function: Callable[[PerCut], tuple[PerCut, Array]], left: PerCut, right: PerCut, wanted: Array
) -> tuple[PerCut, Array, Array]:
    """Zeros of `function` by the Anderson-Björck secant method, whether found, and its flag.

    The first two rounds evaluate the ends, so that `function` is compiled once.
    """
    close = float(jnp.finfo(left.dtype).eps) ** 0.6

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, point, old, old_value, new, new_value, live, found, flag = state
        value, flagged = function(point)
        crossed = (count == 1) | ((value > 0) != (new_value > 0))
        shrink = 1 - value / new_value
        old = jnp.where(crossed, new, old)
        old_value = jnp.where(crossed, new_value, old_value * jnp.where(shrink > 0, shrink, 0.5))
        found = jnp.where(
            count == 1, found & (value * old_value <= 0) & (value != old_value), found
        )
        secant = point - value * (point - old) / (value - old_value)
        following = jnp.where(count == 0, right, jnp.where(live & found, secant, point))
        flag = jnp.where(live, flagged, flag)
        live &= found & ((count < 2) | (jnp.abs(following - point) > close))
        return count + 1, following, old, old_value, point, value, live, found, flag

    one = jnp.ones_like(left)
    start = (jnp.int32(0), left, left, one, left, one, wanted, wanted, ~wanted)
    state = jax.lax.while_loop(lambda state: state[6].any() & (state[0] < 40), step, start)
    return state[1], state[7] & jnp.isfinite(state[1]), state[8]


def springs_at(
    terms: Terms,
    grid: Grid,
    rule: Quadrature,
    cuts: Cuts,
    log_multiplier: Scalar,
    subsidies: Float[Array, " averages"],
) -> Springs | None:
    """The springs of the flats that end on a rising floor; None if no floor rises."""
    if not any(terms.rising_floors) or not cuts.z.size:
        return None
    holders = cuts.holders(grid, rule)
    pieces = pieces_of(grid.pieces, holders // rule.size)
    z = jnp.where(cuts.on_floor, cuts.z, 0)
    states = terms.at(z, pieces)
    rising = jnp.array([row for row, rising in enumerate(terms.rising_floors) if rising])
    anchor, slope = jax.jvp(
        lambda z: terms.at(z, pieces).floors[rising].max(axis=0), (z,), (jnp.ones_like(z),)
    )
    log_gain = jnp.minimum(states.marginal(states.floor)[0] - log_multiplier, 30)
    loss = jnp.exp(states.log_price) - combine(subsidies, states.weights) - jnp.exp(log_gain)
    active = cuts.on_floor & (slope > 0) & (loss > 0)
    stiffness = jnp.exp(normal.log_density(z)) * loss / jnp.where(active, slope, 1)
    nodes = jnp.where(active, holders, grid.z.size)
    return Springs(*(placed(values, nodes, grid.z.size) for values in (stiffness, anchor)))
