"""From the optimum that was found to its value, with derivatives, and a check of its conditions.

There are three conditions: V_x = λ Qρ on the free curve, G = 0 at the end of each flat that no
bound holds, and cost = x. Each gets one more step of Newton's method, with its slope held constant.
The step's size is the residual. It is tiny, yet its derivative is that of the exact root, by the
implicit function theorem. The free ends of the flats need no step: Q is continuous there and G′ is
zero, so moving them changes nothing to first order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.objective import Values
from ..._numerics import normal
from ..failure import constant
from ..solution import Scalar
from .flats import NO_BOUND, ON_CAP, ON_FLOOR, Flats
from .free_curve import free_curve, is_between_bounds
from .integrator import stages_between
from .multiplier import Affordability, CurveWithFlats, FirstGuess
from .system import MAX_LOG_RATIO, Flag, RightHandSide, System, Vector, higher

PerFlat = Float[Array, " flats"]

NEGLIGIBLE_TAIL = 1e-12
"""An integrand that is below this share of its integral at both ends leaves out less than that."""


class Results(NamedTuple):
    """What `Outcome` reports, and how far it can be trusted."""

    optimum: CurveWithFlats
    values: Values
    shadow_prices: Float[Array, " constraints"]
    cost: Scalar
    residual: Scalar
    tail: Scalar  # The larger tail share of the cost and of the value.
    reported_tail: Scalar  # The same, counting also a case that is reported but has no weight.


class Inputs(NamedTuple):
    """What the results have derivatives in."""

    system: System
    x: Scalar
    given: Scalar | None  # log λ, if it takes the place of the budget.


def results_of(
    inputs: Inputs,
    optimum: CurveWithFlats,
    affordability: Affordability,
    guess: FirstGuess,
    constraints: int,
) -> Results:
    """Evaluate `optimum` afresh, at the stages of the steps that were taken along it."""
    system, x, given = inputs
    edges = _moving_with_breaks(optimum.edges, system.breaks)
    z, log_mass = stages_between(edges[:-1], edges[1:])
    coefficients = system.at(z)
    price = jnp.exp(log_mass + coefficients.log_kernel)
    log_multiplier = optimum.log_multiplier if given is None else given
    flats, active = _on_their_bounds(optimum.flats, system)
    index, on_flat = flats.locate(z)

    # Q as it was found. It has derivatives only where it lies on a bound.
    free = free_curve(*constant((coefficients, log_multiplier, guess.wealth)))
    is_free = ~on_flat & is_between_bounds(free, coefficients)
    on_bound = jnp.where(free >= system.cap, system.cap, coefficients.least)
    wealth = jnp.where(is_free, free, on_bound)
    wealth = jnp.where(on_flat, higher(flats.level[index], coefficients.least), wealth)
    disorder = jnp.where(on_flat, 0, jnp.abs(flats.quantile(z, free) - free))

    # The step for the free curve, and that for the levels of the flats.
    log_unit = finite_or_zero(log_multiplier)
    admitted = higher(wealth, coefficients.integrand.least_wealth)
    log_ratio, aversion = coefficients.log_ratio(admitted, log_unit)
    risk_tolerance = jnp.where(is_free, 1 / jax.lax.stop_gradient(aversion), 0)
    risk_tolerance = jnp.where(on_flat, flats.risk_tolerance[index], risk_tolerance)
    terms = jnp.stack([price * jnp.exp(jnp.minimum(log_ratio, MAX_LOG_RATIO)), price], axis=1)
    sums = jax.ops.segment_sum(jnp.where(on_flat[:, None], terms, 0), index, flats.end.size)
    logs = jnp.log(jnp.where(((flats.bound == NO_BOUND) & (sums[:, 1] > 0))[:, None], sums, 1))
    mismatch = logs[:, 0] - logs[:, 1]
    step = risk_tolerance * jnp.where(on_flat, mismatch[index], jnp.where(is_free, log_ratio, 0))
    errors = jnp.where(price > 0, (jnp.abs(step) + disorder) / (guess.unit + wealth), 0)
    residual = jnp.max(jnp.where(risk_tolerance >= 0, errors, jnp.inf))
    wealth, level = wealth + step, flats.level + flats.risk_tolerance * mismatch

    # The step for log λ.
    if given is None:
        only_cheapest = affordability.only_cheapest
        excess = jnp.sum(price * wealth) - x
        binds = jnp.isfinite(log_multiplier) & ~only_cheapest
        error = jnp.abs(excess) / (affordability.bond_price * guess.unit)
        residual = jnp.maximum(residual, jnp.where(binds, error, 0))
        decline = jax.lax.stop_gradient(jnp.sum(price * risk_tolerance))
        change = excess / jnp.where(binds & (decline > 0), decline, jnp.inf)
        # At the minimum budget, x and the floors can move one way only, so Q has no derivative in
        # them. A finite λ is then at a kink of the cost, and has none in anything.
        undefined = _without_derivative(excess, only_cheapest)
        wealth += undefined - change * risk_tolerance
        level += undefined - change * flats.risk_tolerance
        at_kink = only_cheapest & jnp.isfinite(log_multiplier)
        log_multiplier += change + _without_derivative(excess + sums.sum(), at_kink)

    # On a bound, G does not return to zero. What is left of it is the bound's multiplier.
    rises = slack_rise(sums[:, 0], sums[:, 1], log_unit, log_multiplier)
    owned = (active[None] == jnp.arange(constraints)[:, None]) & (flats.bound != NO_BOUND)[None]
    admitted = higher(wealth, coefficients.integrand.least_wealth)
    values, tail, reported_tail = _values(system, coefficients, z, log_mass, admitted, guess.unit)
    return Results(
        optimum=CurveWithFlats(log_multiplier, flats._replace(level=level), edges),
        values=values,
        shadow_prices=jnp.sum(jnp.where(owned, jnp.abs(rises)[None], 0), axis=1),
        cost=jnp.sum(price * wealth),
        residual=jax.lax.stop_gradient(residual),
        tail=tail,
        reported_tail=reported_tail,
    )


def finite_or_zero(log_multiplier: Scalar) -> Scalar:
    """A stand-in for an infinite log λ, at which Q lies on a bound in every state."""
    return jnp.where(jnp.isfinite(log_multiplier), log_multiplier, 0)


def slack_rise(marginal: Array, price: Array, log_unit: Scalar, log_multiplier: Scalar) -> Array:
    """ΔG = ΔH - λ Δη, from `marginal`, which is ΔH in units of exp(`log_unit`), and `price`."""
    factor = jnp.exp(finite_or_zero(log_multiplier) - log_unit)
    rise = jnp.exp(log_unit) * (marginal - jnp.where(log_multiplier == -jnp.inf, 0, factor * price))
    return jnp.where(price > 0, jnp.where(log_multiplier == jnp.inf, -jnp.inf, rise), 0)


def _on_their_bounds(flats: Flats, system: System) -> tuple[Flats, Array]:
    """The flats, with levels that move with their active bounds, and those bounds' constraints."""
    floors = system.floors
    floor = floors.highest(flats.end)
    level = jnp.where(flats.bound == ON_FLOOR, floors.levels[floor], flats.level)
    level = jnp.where(flats.bound == ON_CAP, system.cap, level)
    active = jnp.where(flats.bound == ON_CAP, system.cap_constraint, floors.constraints[floor])
    return flats._replace(level=level), active


def _moving_with_breaks(edges: Vector, breaks: Vector) -> Vector:
    """`edges`, of which those on a break move with it."""
    candidates = breaks[jnp.argmax(breaks[:, None] == edges[None], axis=0)]
    return jnp.where(candidates == edges, candidates, edges)


def _values(
    system: System,
    coefficients: RightHandSide,
    z: Vector,
    log_mass: Vector,
    wealth: Vector,
    unit: Scalar,
) -> tuple[Values, Scalar, Scalar]:
    """What `wealth` is worth, and the `tail` and `reported_tail` of `Results`."""

    def tail_share(log_integrand: Vector) -> Scalar:
        """The density at the ends of the range, over the integral. The end nodes lie there."""
        log_integrand, ends = jax.lax.stop_gradient(log_integrand), jnp.array([0, z.size - 1])
        at_ends = jnp.max(log_integrand[ends] + normal.log_density(z[ends]))
        return jax.lax.stop_gradient(1 / jnp.sum(jnp.exp(log_integrand + log_mass - at_ends)))

    values = system.objective.integrate(coefficients.integrand, z, wealth, log_mass)
    tail = reported_tail = tail_share(coefficients.log_kernel + jnp.log(unit + wealth))
    cases = {"worst_case": values.worst_case, "best_case": values.best_case}
    for name, term in zip(cases, coefficients.integrand.terms(wealth), strict=True):
        share = jnp.where(term.has_weight | jnp.isfinite(cases[name]), tail_share(term.log_size), 0)
        tail = jnp.maximum(tail, jnp.where(term.has_weight, share, 0))
        reported_tail = jnp.maximum(reported_tail, share)
        cases[name] = jnp.where(share > NEGLIGIBLE_TAIL, jnp.nan, cases[name])
    return values._replace(**cases), tail, reported_tail


@jax.custom_jvp
def _without_derivative(anchor: Scalar, applies: Flag) -> Scalar:
    """Zero; where it `applies`, its derivative is not finite along whatever moves `anchor`."""
    return jnp.zeros_like(anchor)


@_without_derivative.defjvp
def _without_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    # Multiplying by NaN would spoil a tangent of zero too. Overflow spoils all the others.
    largest = jnp.where(primals[1], jnp.finfo(float).max, 0)
    overflow = jax.lax.optimization_barrier(tangents[0] * largest) * largest
    return _without_derivative(*primals), overflow
