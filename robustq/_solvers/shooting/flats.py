"""The optimal Q for a given λ, which solves the paper's (3.10), by shooting one flat after another.

The paper shoots once, across the whole range. Errors then grow exponentially, so here each flat
is a boundary value problem of its own: G is zero where Q leaves the free curve, and must be zero
again where Q rejoins it. The unknown is the flat's level. A *shot* holds Q at a trial level and
integrates G; the level is right when the lowest minimum of G is zero. Taking the lowest minimum,
and not the first, merges flats that would overlap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..solution import Scalar
from .bracket import Bracket, least_change
from .shot import Remainder, ShootingProblem, Shot
from .system import Flag, Index, System, Vector

NO_BOUND, ON_FLOOR, ON_CAP = 0, 1, 2
"""Which bound is active on a flat."""

# Besides one for each break. A smooth problem seldom has more than three.
_SPARE_FLATS = 12
# The mismatch at which a level is accepted. One more step of Newton's method squares it.
_TOLERANCE = 1e-10
# Enough for doubling from 1 to 1e30, followed by bisection down to rounding.
_MAX_SHOTS = 200


class Flats(NamedTuple):
    """The intervals on which Q is constant, in rising order. Unused entries lie at infinity."""

    start: Float[Array, "*flats"]
    end: Float[Array, "*flats"]
    level: Float[Array, "*flats"]
    risk_tolerance: Float[Array, "*flats"]  # -d(level)/d(log λ): zero if a bound is active.
    bound: Int[Array, "*flats"]

    @classmethod
    def none(cls, system: System) -> "Flats":
        size = system.breaks.size + _SPARE_FLATS
        far = jnp.full(size, jnp.inf, float)
        return cls(far, far, far, jnp.zeros(size), jnp.full(size, NO_BOUND, int))

    def locate(self, z: Vector) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
        """The first flat that does not end before `z`, and whether `z` lies on it."""
        index = jnp.sum(self.end[:, None] < z[None], axis=0)
        return index, self.start[index] < z

    def quantile(self, z: Vector, free: Vector) -> Vector:
        """Q: a flat's level, or else the `free` curve, kept between the flats on either side."""
        index, on_flat = self.locate(z)
        low, high = jnp.append(-jnp.inf, self.level)[index], self.level[index]
        return jnp.where(on_flat | (free > high), high, jnp.where(free < low, low, free))


class _FindingFlats(NamedTuple):
    flats: Flats
    used: Index  # How many entries of `flats`.
    remainder: Remainder
    success: Flag


class _FindingLevel(NamedTuple):
    bracket: Bracket
    level: Scalar  # Of the last shot.
    shot: Shot
    done: Flag
    shots: Index


def find_flats(problem: ShootingProblem, guesses: Flats) -> tuple[Flats, Flag]:
    """Every flat, from left to right, and whether all were found."""
    z, places = problem.points.z, jnp.arange(guesses.end.size)

    def add_flat(state: _FindingFlats) -> _FindingFlats:
        previous = jnp.where(state.used > 0, state.flats.level[state.used - 1], -jnp.inf)
        guess = guesses.level[guesses.locate(z[state.remainder.obstacle][None])[0][0]]
        flat, end_cell, found = _next_flat(problem, state.remainder, previous, guess)
        flats = jax.tree.map(
            lambda new, old: jnp.where(places == state.used, new, old), flat, state.flats
        )
        return _FindingFlats(flats, state.used + 1, problem.remainder(flat.end, end_cell), found)

    def unfinished(state: _FindingFlats) -> Flag:
        # The last entry stays unused, so that `locate` always finds one.
        has_room = state.used < places.size - 1
        return (state.remainder.obstacle < z.size) & has_room & state.success

    whole = problem.remainder(z[0], jnp.array(0))
    first = _FindingFlats(Flats.none(problem.system), jnp.array(0), whole, jnp.array(True))
    last = jax.lax.while_loop(unfinished, add_flat, first)
    return last.flats, last.success & (last.remainder.obstacle == z.size)


def _next_flat(
    problem: ShootingProblem, remainder: Remainder, previous: Scalar, guess: Scalar
) -> tuple[Flats, Index, Flag]:
    """The flat across the next obstacle, the cell in which it ends, and whether it was found.

    Its level is the zero of the mismatch, or the bound that keeps it from that zero.
    """
    system, points = problem.system, problem.points
    bottom, top = _range_of_level(problem, remainder, previous)
    # The mismatch jumps at each floor, as a lower flat must end where that floor begins.
    # Newton's method cannot see a jump, so it is made to stop on both sides of each.
    floors = system.floors.levels
    stops = jnp.concatenate([floors, floors - least_change(floors), top[None]])

    def improve(state: _FindingLevel) -> _FindingLevel:
        level = state.bracket.point
        shot = problem.shoot(remainder, level)
        mismatch = shot.mismatch()
        step = system.clear_of_pole(level) - level + mismatch * shot.risk_tolerance()
        bracket = state.bracket.narrowed(mismatch, step)
        distances = jnp.abs(stops - level)
        passed = (stops > bracket.low) & (stops < bracket.high) & ~(distances > jnp.abs(step))
        nearest = stops[jnp.argmin(jnp.where(passed, distances, jnp.inf))]
        point = jnp.where(passed.any(), nearest, bracket.point)
        point = jnp.minimum(jnp.where(bracket.is_closed(), bracket.high, point), top)
        done = jnp.abs(mismatch) < _TOLERANCE
        done |= jnp.where(mismatch > 0, level >= top, bracket.is_closed())
        return _FindingLevel(bracket._replace(point=point), level, shot, done, state.shots + 1)

    def unfinished(state: _FindingLevel) -> Flag:
        return ~state.done & state.shot.success & (state.shots < _MAX_SHOTS)

    guess = jnp.clip(guess, bottom, top)
    bracket = Bracket(bottom - least_change(bottom), guess, top + least_change(top))
    first = _FindingLevel(bracket, top, Shot.empty(remainder), jnp.array(False), jnp.array(0))
    _, level, shot, done, _ = jax.lax.while_loop(unfinished, improve, first)

    # Q cannot rise from the cap, so a flat on it runs to the end of the range.
    on_cap = (level >= system.cap) & (shot.mismatch() > 0)
    end = jnp.where(on_cap, points.z[-1], shot.end)
    end_cell = jnp.where(on_cap, points.z.size, shot.end_cell)
    floor = points.coefficients.floor[end_cell - 1]
    on_floor = (level <= floor) & (shot.mismatch() <= 0)
    bound = jnp.where(on_cap, ON_CAP, jnp.where(on_floor, ON_FLOOR, NO_BOUND)).astype(int)
    risk_tolerance = jnp.where(bound == NO_BOUND, shot.risk_tolerance(), 0)
    # One more step, which needs no shot, lets the cost respond to the least change in λ.
    step = jnp.where(jnp.abs(shot.mismatch()) < _TOLERANCE, shot.mismatch() * risk_tolerance, 0)
    level = jnp.clip(level + step, jnp.maximum(bottom, floor), top)
    return Flats(shot.start, end, level, risk_tolerance, bound), end_cell, done & shot.success


def _range_of_level(
    problem: ShootingProblem, remainder: Remainder, previous: Scalar
) -> tuple[Scalar, Scalar]:
    """A flat lies below the free curve's peak before the obstacle, and above its later low."""
    free, cap, obstacle = problem.scan.wealth, problem.system.cap, remainder.obstacle
    peak = jnp.where(obstacle > remainder.first, free[obstacle - 1], -jnp.inf)
    peak = jnp.where(problem.system.cash_only, jnp.minimum(free.max(), cap), peak)
    low = jnp.min(jnp.where(jnp.arange(free.size) >= obstacle, free, jnp.inf))
    least = jnp.maximum(problem.points.coefficients.floor[obstacle], previous)
    bottom = jnp.maximum(least, jnp.minimum(low, cap))
    return bottom, jnp.where(free[obstacle] == jnp.inf, cap, jnp.maximum(peak, bottom))
