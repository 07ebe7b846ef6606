"""The coefficients of the ODE system (3.24), and the bounds on Q, as functions of the score."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.distributions.base import AbstractDistribution
from ..._model.integrands import AbstractIntegrand
from ..._model.objective import Objective
from ..._model.problem import Problem
from ..._numerics import normal
from ..solution import Scalar
from .scope import breaks_to_follow

Vector = Float[Array, " n"]
Index = Int[Array, ""]
Flag = Bool[Array, ""]

HUGE = 1e150
"""Stands in for infinity where that must take part in arithmetic. Its square is still finite."""
NO_CONSTRAINT = -1
"""In place of a position in `problem.constraints`, for a bound that the model itself sets."""
MAX_LOG_RATIO = 200.0
"""A `log_ratio` is clipped to this size before `exp`. Beyond it only the sign matters."""

# Moves a score that lies on a break to its left. Breaks are rounded to about 1e-15.
_NUDGE = 1e-13
# At this relative distance from the pole, wealth + claim still has half of its digits.
_POLE_CLEARANCE = 1e-8


class Bounds(NamedTuple):
    """Constant floors, or caps, on Q. Each applies above its score."""

    scores: Float[Array, " bounds"]
    levels: Float[Array, " bounds"]
    constraints: Int[Array, " bounds"]  # Positions in `problem.constraints`.

    def highest(self, z: Vector) -> Int[Array, " n"]:
        """The highest bound that applies at each `z`; of equal ones, the earliest to apply."""
        levels = jnp.where(self.scores[None] < z[:, None], self.levels[None], -jnp.inf)
        equal = levels == jnp.max(levels, axis=1, keepdims=True)
        return jnp.argmin(jnp.where(equal, self.scores[None], jnp.inf), axis=1)


class RightHandSide(NamedTuple):
    """The system at some scores."""

    integrand: AbstractIntegrand  # V
    log_kernel: Vector  # log Qρ(1-p)
    floor: Vector  # The highest of the constant floors.
    least: Vector  # `floor`, or the pole of V_x where that is higher.
    cap: Scalar

    def log_ratio(self, q: Vector, log_multiplier: Scalar) -> tuple[Vector, Vector]:
        """log(V_x / λ Qρ), which has the sign of G′, and the risk aversion, minus its q-slope."""
        log_marginal, aversion = self.integrand.log_marginal(q)
        log_ratio = log_marginal - self.log_kernel - log_multiplier
        # V_x has no value below its pole, and there more wealth is worth any finite price.
        log_ratio = jnp.where(jnp.isnan(log_ratio), jnp.inf, log_ratio)
        return jnp.where(jnp.isinf(log_multiplier), -log_multiplier, log_ratio), aversion

    def price_density(self, z: Vector) -> Vector:
        """dη/dz, for the η of (3.19): what a unit of wealth near the score `z` costs."""
        return jnp.exp(self.log_kernel + normal.log_density(z))


class System(eqx.Module):
    """A problem in the form that shooting needs. Make one with `System.of(problem)`.

    Attributes:
        cap: The lowest cap; `HUGE` if there is none.
        cap_constraint: The position of that cap in `problem.constraints`.
        pole: The wealth at which V_x is infinite in the poorest states; -inf if there is none.
            It is one of the `floors`.
        breaks: The scores at which a coefficient jumps or has a kink, in no order.
        cash_only: Whether no stock may be held, so that Q is a single flat.
    """

    objective: Objective
    kernel: AbstractDistribution
    floors: Bounds
    cap: Scalar
    cap_constraint: Index
    pole: Scalar
    breaks: Float[Array, " breaks"]
    cash_only: Flag

    @classmethod
    def of(cls, problem: Problem) -> "System":
        """Restate a `problem` that has passed `check_scope`."""
        objective, kernel = Objective.of(problem), problem.market.kernel().prepared()
        cash_only = problem.market.cash_only()
        cash_only = jnp.asarray(False if cash_only is None else cash_only)
        poles = objective.at(jnp.array([-normal.farthest_score(problem.x.dtype)])).pole
        pole = jnp.array(-jnp.inf, float) if poles is None else poles[0]
        # A sure payoff must meet in every state what is asked of it in any.
        pole = jnp.where(cash_only, objective.greatest_pole(), pole)
        floors, caps = _bounds(problem, pole)
        floors = floors._replace(scores=jnp.where(cash_only, -jnp.inf, floors.scores))
        lowest = jnp.argmin(caps.levels)
        kernel_breaks = kernel.breaks()
        breaks = [*breaks_to_follow(objective), None if kernel_breaks is None else -kernel_breaks]
        return cls(
            objective=objective,
            kernel=kernel,
            floors=floors,
            cap=caps.levels[lowest],
            cap_constraint=caps.constraints[lowest],
            pole=pole,
            breaks=jnp.concatenate([each for each in [*breaks, floors.scores] if each is not None]),
            cash_only=cash_only,
        )

    @eqx.filter_jit  # So that the laws are traced once for each length of `z`.
    def at(self, z: Vector) -> RightHandSide:
        """The coefficients at `z`. On a break they are those to its left."""
        z = z - _NUDGE
        integrand = self.objective.at(z)
        pairs = zip(self.floors.scores, self.floors.levels, strict=True)
        floor = functools.reduce(higher, (jnp.where(z > s, level, -jnp.inf) for s, level in pairs))
        least = floor if integrand.pole is None else higher(floor, integrand.pole)
        return RightHandSide(integrand, self.kernel.log_at_score(-z), floor, least, self.cap)

    def clear_of_pole(self, q: Array) -> Array:
        """`q`, kept far enough above the pole that V_x there is more than rounding noise."""
        factor = jnp.where(self.pole > 0, 1 + _POLE_CLEARANCE, 1 - _POLE_CLEARANCE)
        return jnp.maximum(q, self.pole * factor)


def higher(first: Array, second: Array) -> Array:
    """The maximum, with its whole derivative going to `first` if the two are equal."""
    return jnp.where(second > first, second, first)


def _bounds(problem: Problem, pole: Scalar) -> tuple[Bounds, Bounds]:
    """The floors and the caps: those of the constraints, then those of every problem."""
    floors, caps = [], []
    everywhere = jnp.array(-jnp.inf, float)
    for position, restriction in enumerate(problem.restrictions()):
        if restriction.cap is not None:
            caps.append((everywhere, restriction.cap, position))
        if (law := restriction.floor) is not None:
            if (steps := law.breaks()) is None:
                floors.append((everywhere, law.at_score(jnp.zeros(1))[0], position))
            else:
                low, high = law.at_score(jnp.zeros(2), jnp.arange(2))
                # Below its step Value-at-Risk asks for nothing, so it must not be charged for the
                # floor of zero that every problem has.
                low = jnp.where(low > 0, low, -jnp.inf)
                floors += [(everywhere, low, position), (steps[0], high, position)]
    floors += [(everywhere, pole, NO_CONSTRAINT), (everywhere, 0.0, NO_CONSTRAINT)]
    caps += [(everywhere, HUGE, NO_CONSTRAINT)]
    floors, caps = (Bounds(*map(jnp.array, zip(*rows, strict=True))) for rows in (floors, caps))
    return floors, caps
