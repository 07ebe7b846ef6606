"""One shot: hold Q at a trial level, and integrate G′ = V_x - λ Qρ from the free curve onwards."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.roots import bracketed_secant
from ..solution import Scalar
from .bracket import NEARLY_UNDERFLOWING
from .integrator import integrate
from .scan import Scan, ScanPoints
from .system import HUGE, MAX_LOG_RATIO, Flag, Index, System, Vector


class Remainder(NamedTuple):
    """The part of the range that lies beyond the flats found so far."""

    start: Scalar
    first: Index  # The first of the scan's points in it.
    obstacle: Index  # The first that Q cannot reach along the free curve; past the last if none.


class Shot(NamedTuple):
    """A trial flat, from where it leaves the free curve to the lowest minimum of G."""

    start: Scalar
    end: Scalar
    end_cell: Index
    integrals: Float[Array, "3"]  # Of V_x / λ, of Qρ and of -V_xx / λ, over the flat.
    success: Flag

    @classmethod
    def empty(cls, remainder: Remainder) -> "Shot":
        start = remainder.start
        return cls(start, start, remainder.obstacle + 1, jnp.zeros(3), jnp.array(True))

    def mismatch(self) -> Scalar:
        """log(ΔH / λ Δη). It has the sign of G at the end, and falls as the level rises."""
        marginal, price, _ = self.integrals
        return jnp.where(price > 0, jnp.log(marginal / price), jnp.inf)

    def risk_tolerance(self) -> Scalar:
        """-d(level)/d(mismatch)."""
        marginal, _, curvature = self.integrals
        return marginal / curvature


class _Integrating(NamedTuple):
    shot: Shot  # Up to the lowest minimum so far.
    z: Scalar  # How far G has been integrated.
    beyond: Float[Array, "3"]  # The integrals from the end of `shot` to `z`.
    cell: Index  # The cell that holds the next zero of G′.
    zeros: Index  # How many have been passed. The first is the start, and the others are minima.


class ShootingProblem(NamedTuple):
    """The system for one λ, with its scan: all that shots have in common."""

    system: System
    points: ScanPoints
    scan: Scan
    log_multiplier: Scalar

    def remainder(self, start: Scalar, first: Index) -> Remainder:
        """What lies beyond the score `start`, which the scan's point `first` follows."""
        index = jnp.arange(self.points.z.size)
        # Q rejoins the free curve at `first`, so a fall into that point is no obstacle.
        falls = self.scan.falls & (index > first)
        forbidden = (jnp.isinf(self.scan.wealth) | self.system.cash_only) & (index >= first)
        return Remainder(start, first, _first(falls | forbidden))

    def shoot(self, remainder: Remainder, level: Scalar) -> Shot:
        """Leave the free curve at `level`, and integrate G through each of its later minima."""
        system, points, free = self.system, self.points, self.scan.wealth
        index, cells = jnp.arange(free.size), jnp.arange(free.size + 1)
        reached = _first((free >= level) & (index >= remainder.first))
        start_cell = jnp.minimum(reached, remainder.obstacle)
        # G falls where the free curve is below the level. It has a minimum where the curve comes
        # up again, or where the flat must end because a higher floor begins.
        falling = (free < level) & (points.coefficients.floor <= level)
        falling = (falling | system.cash_only) & (index >= remainder.obstacle)
        has_minimum = jnp.append(False, falling) & ~jnp.append(falling, False)

        def slopes(z: Vector) -> Float[Array, "3 n"]:
            log_ratio, aversion, price = self._at_level(level, z)
            marginal = price * jnp.exp(log_ratio)
            return jnp.stack([marginal, price, aversion * marginal])

        def to_next_zero(state: _Integrating) -> _Integrating:
            left = jnp.maximum(points.cell_start[state.cell], state.z)
            zero = self._zero_of_slope(level, left, jnp.maximum(points.cell_end[state.cell], left))
            is_start = state.zeros == 0
            # The third integral only steers Newton's method, so its error does not count.
            scales = jnp.array([NEARLY_UNDERFLOWING, NEARLY_UNDERFLOWING, jnp.inf])
            piece = integrate(
                slopes, jnp.where(is_start, zero, state.z), zero, system.breaks, scales
            )
            # Minima are compared by the integrals between them, not by G itself, so that one far
            # in the tail is not lost to rounding.
            beyond = state.beyond + piece.totals
            is_lowest = (state.zeros == 1) | (beyond[0] < beyond[1])
            shot = Shot(
                start=jnp.where(is_start, zero, state.shot.start),
                end=jnp.where(is_lowest, zero, state.shot.end),
                end_cell=jnp.where(is_lowest, state.cell, state.shot.end_cell),
                integrals=state.shot.integrals + jnp.where(is_lowest, beyond, 0),
                success=piece.success,
            )
            next_cell = _first(has_minimum & (cells > state.cell))
            return _Integrating(
                shot, zero, jnp.where(is_lowest, 0, beyond), next_cell, state.zeros + 1
            )

        shot = Shot.empty(remainder)
        first = _Integrating(shot, remainder.start, jnp.zeros(3), start_cell, jnp.array(0))
        return jax.lax.while_loop(
            lambda state: (state.cell < cells.size) & state.shot.success, to_next_zero, first
        ).shot

    def _zero_of_slope(self, level: Scalar, left: Scalar, right: Scalar) -> Scalar:
        """Where G′ at this level rises through zero in a cell; `right` if it does not."""

        def rising(z: Vector) -> tuple[Vector, Bool[Array, " n"]]:
            value = self._at_level(level, z)[0]
            # With these signs at the ends there is always a zero, whatever rounding does to them.
            value = jnp.where(z <= left, jnp.minimum(value, -NEARLY_UNDERFLOWING), value)
            value = jnp.where(z >= right, jnp.maximum(value, NEARLY_UNDERFLOWING), value)
            return value, jnp.zeros_like(z, bool)

        crossing = bracketed_secant(rising, left[None], right[None], (left < right)[None])
        return jnp.clip(crossing.root[0], left, right)

    def _at_level(self, level: Scalar, z: Vector) -> tuple[Vector, Vector, Vector]:
        """log(V_x / λ Qρ), the risk aversion and dη/dz, with Q at `level`. All are finite."""
        coefficients = self.system.at(z)
        q = jnp.full_like(z, self.system.clear_of_pole(level))
        log_ratio, aversion = coefficients.log_ratio(q, self.log_multiplier)
        return (
            jnp.clip(log_ratio, -MAX_LOG_RATIO, MAX_LOG_RATIO),
            jnp.where(jnp.abs(aversion) < HUGE, aversion, HUGE),
            coefficients.price_density(z),
        )


def _first(flags: Bool[Array, " n"]) -> Index:
    """The first index that is flagged, or the length if none is."""
    return jnp.argmax(jnp.append(flags, True))
