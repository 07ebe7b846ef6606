"""The optimal quantile for a given multiplier, found by shooting one flat after another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import normal
from ..solution import Scalar
from .bracket import Bracket, grain
from .integrator import integrate
from .survey import Stations, Survey
from .system import Points, System

Index = Int[Array, ""]
Flag = Bool[Array, ""]

LOOSE, ON_FLOOR, ON_CAP = 0, 1, 2
"""What holds a flat at its level: G returning to zero, or a bound."""

MAX_GAP = 200.0
"""Gaps are clipped to this size before `exp`; only their sign matters beyond it."""

_SPARE_FLATS = 12
_MISS = 1e-10


class Flats(NamedTuple):
    """The stretches on which Q is constant, in rising order; unused entries start at infinity.

    `tolerance` is -dQ/d(log λ): the flat's risk tolerance, or zero if a bound holds it.
    """

    start: Float[Array, "*flats"]
    end: Float[Array, "*flats"]
    level: Float[Array, "*flats"]
    tolerance: Float[Array, "*flats"]
    hold: Int[Array, "*flats"]

    def locate(self, z: Points) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
        """The first flat that does not end before `z`, and whether `z` lies on it."""
        index = jnp.searchsorted(self.end, z, method="compare_all")
        return index, self.start[index] < z

    def cut(self, z: Points, free: Points) -> Points:
        """Q: the `free` curve cut by the flats."""
        index, on_flat = self.locate(z)
        low, high = jnp.append(-jnp.inf, self.level)[index], self.level[index]
        return jnp.where(on_flat | (free > high), high, jnp.where(free < low, low, free))


def no_flats(system: System) -> Flats:
    size = system.breaks.size + _SPARE_FLATS
    far = jnp.full(size, jnp.inf)
    return Flats(far, far, far, jnp.zeros(size), jnp.full(size, LOOSE))


class _Range(NamedTuple):
    """Where a flat may lie: from `position`, which station `first` follows, to past `fall`."""

    position: Scalar
    first: Index
    fall: Index


class _Shot(NamedTuple):
    """A flat from the free curve to the lowest minimum of G, which station `after` follows.

    `sums` holds the integrals over it of V_x/λ, of ρ and of -V_xx/λ.
    """

    start: Scalar
    end: Scalar
    after: Index
    sums: Float[Array, "3"]
    success: Flag

    def miss(self) -> Scalar:
        """Positive if G stays above zero, so that the level is too low."""
        return jnp.where(self.sums[1] > 0, jnp.log(self.sums[0] / self.sums[1]), jnp.inf)

    def tolerance(self) -> Scalar:
        return self.sums[0] / self.sums[2]


class Sweep(NamedTuple):
    """All that is fixed while the flats for one multiplier are found."""

    system: System
    stations: Stations
    survey: Survey
    log_multiplier: Scalar

    def flats(self, guesses: Flats) -> tuple[Flats, Flag]:
        """Every flat, from left to right, and whether all were found."""
        count = self.stations.z.size

        def from_station(position: Scalar, first: Index) -> _Range:
            # Q meets the free curve at `first` however the curve got there.
            index = jnp.arange(count)
            falls = self.survey.falls & (index > first)
            falls |= jnp.isinf(self.survey.free) & (index == first)
            return _Range(position, first, _first(falls))

        def add_flat(carry: tuple) -> tuple:
            flats, used, where, success = carry
            below = jnp.where(used > 0, flats.level[used - 1], -jnp.inf)
            guess = guesses.level[guesses.locate(self.stations.z[where.fall][None])[0][0]]
            flat, after, found = self._settle(where, below, guess)
            flats = jax.tree.map(lambda column, entry: column.at[used].set(entry), flats, flat)
            return flats, used + 1, from_station(flat.end, after), success & found

        flats, _, where, success = jax.lax.while_loop(
            lambda carry: (carry[2].fall < count) & (carry[1] < guesses.end.size - 1) & carry[3],
            add_flat,
            (no_flats(self.system), 0, from_station(self.stations.z[0], jnp.array(0)), True),
        )
        return flats, success & (where.fall == count)

    def _settle(self, where: _Range, below: Scalar, guess: Scalar) -> tuple[Flats, Index, Flag]:
        """The flat over the next fall: the level at which G comes back to zero, or a bound."""
        free, floor, cap = self.survey.free, self.stations.states.floor, self.system.cap
        peak = jnp.where(where.fall > where.first, free[where.fall - 1], -jnp.inf)
        trough = jnp.min(jnp.where(jnp.arange(free.size) >= where.fall, free, jnp.inf))
        bottom = jnp.maximum(jnp.maximum(floor[where.fall], below), jnp.minimum(trough, cap))
        top = jnp.where(free[where.fall] == jnp.inf, cap, jnp.maximum(peak, bottom))
        # The miss jumps at each floor, as a lower flat must end where that floor begins.
        floors = self.system.floors.levels
        stops = jnp.concatenate([floors, floors - grain(floors), top[None]])

        def adjust(carry: tuple) -> tuple:
            bracket, count = carry[0], carry[-1]
            level, shot = bracket.point, self._shoot(where, bracket.point)
            miss = shot.miss()
            step = self.system.off_pole(level) - level + miss * shot.tolerance()
            bracket = bracket.narrowed(miss, step)
            passed = (stops > bracket.low) & (stops < bracket.high)
            passed &= ~(jnp.abs(stops - level) > jnp.abs(step))
            nearest = stops[jnp.argmin(jnp.where(passed, jnp.abs(stops - level), jnp.inf))]
            point = jnp.where(passed.any(), nearest, bracket.point)
            closed = bracket.is_closed()
            point = jnp.minimum(jnp.where(closed, bracket.high, point), top)
            done = (jnp.abs(miss) < _MISS) | (closed & (miss <= 0)) | ((level >= top) & (miss > 0))
            return bracket._replace(point=point), level, shot, done, count + 1

        bracket = Bracket(bottom - grain(bottom), jnp.clip(guess, bottom, top), top + grain(top))
        _, level, shot, done, _ = jax.lax.while_loop(
            lambda carry: ~carry[3] & carry[2].success & (carry[4] < 200),
            adjust,
            (bracket, top, _blank_shot(where), False, 0),
        )
        on_cap = (level >= cap) & (shot.miss() > 0)
        after = jnp.where(on_cap, free.size, shot.after)
        on_floor = (level <= floor[after - 1]) & (shot.miss() <= 0)
        hold = jnp.where(on_cap, ON_CAP, jnp.where(on_floor, ON_FLOOR, LOOSE))
        tolerance = jnp.where(hold == LOOSE, shot.tolerance(), 0)
        end = jnp.where(on_cap, self.stations.z[-1], shot.end)
        return Flats(shot.start, end, level, tolerance, hold), after, done & shot.success

    def _shoot(self, where: _Range, level: Scalar) -> _Shot:
        """Leave the free curve at `level`, and integrate G through each of its later minima."""
        system, stations, free = self.system, self.stations, self.survey.free
        index = jnp.arange(free.size)
        # G falls where the free curve is below the level, and turns where it comes up again.
        dips = (free < level) & (stations.states.floor <= level) & (index >= where.fall)
        turns = jnp.append(False, dips) & ~jnp.append(dips, False)
        departure = jnp.minimum(_first((free >= level) & (index >= where.first)), where.fall)

        def gap(z: Points) -> tuple[Points, Points, Points]:
            states = system.at(z)
            q = jnp.full_like(z, system.off_pole(level))
            gap, aversion = states.gap(q, self.log_multiplier)
            return jnp.clip(gap, -MAX_GAP, MAX_GAP), aversion, states.log_price

        def slopes(z: Points) -> Float[Array, "n 3"]:
            log_ratio, aversion, log_price = gap(z)
            price = jnp.exp(log_price + normal.log_density(z))
            marginal = price * jnp.exp(log_ratio)
            aversion = jnp.where(jnp.abs(aversion) < 1e100, aversion, 1e100)
            return jnp.stack([marginal, price, aversion * marginal], axis=1)

        def leg(carry: tuple) -> tuple:
            shot, position, cell, since, legs = carry
            opening = jnp.maximum(stations.opening[cell], position)
            closing = stations.closing[cell]

            def until(z: Scalar) -> Scalar:
                return jnp.where((z > opening) & (opening < closing), gap(z[None])[0][0], -1.0)

            begin = jnp.where(legs == 0, opening, position)
            scale = jnp.array([1e-290, 1e-290, jnp.inf])
            path = integrate(slopes, begin, closing, system.breaks, scale, until)
            # Sums restart at each new minimum, so that one far in the tail is not lost to rounding.
            since = jnp.where(legs == 0, 0, since + path.total)
            lower = (legs == 1) | (since[0] < since[1])
            shot = _Shot(
                start=jnp.where(legs == 0, path.scores[0], shot.start),
                end=jnp.where(lower, path.scores[0], shot.end),
                after=jnp.where(lower, cell, shot.after),
                sums=jnp.where(lower, shot.sums + since, shot.sums),
                success=shot.success & path.success,
            )
            following = _first(turns & (jnp.arange(turns.size) > cell))
            return shot, path.scores[0], following, jnp.where(lower, 0, since), legs + 1

        return jax.lax.while_loop(
            lambda carry: (carry[2] < turns.size) & carry[0].success,
            leg,
            (_blank_shot(where), where.position, departure, jnp.zeros(3), 0),
        )[0]


def _blank_shot(where: _Range) -> _Shot:
    return _Shot(where.position, where.position, where.fall + 1, jnp.zeros(3), jnp.array(True))


def _first(flags: Bool[Array, " n"]) -> Index:
    """The first index that is flagged, or the length if none is."""
    return jnp.min(jnp.where(flags, jnp.arange(flags.size), flags.size))
