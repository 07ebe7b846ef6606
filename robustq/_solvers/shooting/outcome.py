"""From the flats that were found to results, with implicit derivatives, and a check of both.

Each condition, G = 0 at the end of a loose flat and cost = x, gets one more Newton step with its
slope held constant. The step is tiny, and its derivative is that of the exact root. The free ends
of the flats need none: Q is continuous and G′ is zero there.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.part import Tree
from ..._numerics import normal
from ..failure import constant
from ..solution import Outcome, Scalar
from .budget import Budget, Trial
from .curve import Nodes, ShotCurve, finite_or_zero, nodes_between
from .flats import LOOSE, ON_CAP, ON_FLOOR, Flag, Flats
from .system import Points, States, System, free_curve


class Found(NamedTuple):
    """What a search hands over. `free` and `tolerance`, -dQ/d(log λ), are taken at the nodes."""

    trial: Trial
    budget: Budget
    free: Points
    tolerance: Points
    residual: Scalar
    tails: Scalar
    steps: Int[Array, ""]


def audit(
    system: System, trial: Trial, budget: Budget, given: bool, reach: Scalar, steps: Array
) -> Found:
    """Measure afresh how well the conditions hold, and how much lies at the ends of the range."""
    flats, log_multiplier = trial.flats, trial.log_multiplier
    edges = trial.edges
    nodes = nodes_between(edges[:-1], edges[1:])
    # Two more points, of no mass, probe the ends.
    ends = jnp.stack([-reach, reach]) * (1 - 1e-12)
    z, mass = jnp.append(nodes.z, ends), jnp.append(jnp.exp(nodes.log_mass), jnp.zeros(2))
    probed = Nodes(z, jnp.log(mass), mass > 0)
    states = system.at(z)
    free = free_curve(states, log_multiplier, budget.wealth)
    wealth = jnp.maximum(flats.cut(z, free.wealth), states.least)
    index, on_flat = flats.locate(z)
    moving = ~on_flat & (free.wealth > states.least) & ~free.over
    tolerance = jnp.where(on_flat, flats.tolerance[index], jnp.where(moving, 1 / free.aversion, 0))
    price = mass * jnp.exp(states.log_price)

    # Each error is a distance in wealth, against the size of wealth there.
    size = budget.wealth + 1e-5 * budget.tolerance
    gap = jnp.where(moving, states.gap(free.wealth, log_multiplier)[0], 0)
    step = jnp.where(gap == jnp.inf, free.wealth - states.least, gap * tolerance)
    off_curve = jnp.where(on_flat, 0, jnp.abs(step) + jnp.abs(wealth - free.wealth))
    shift = _shifts(flats, probed, states, log_multiplier)
    overspent = jnp.where(
        given | jnp.isinf(log_multiplier) | budget.exhausted,
        0,
        price @ (wealth - states.floor) - budget.spare,
    )
    errors = [
        jnp.max(jnp.where(probed.used, off_curve / (size + wealth), 0)),
        jnp.max(jnp.abs(shift) / (size + flats.level)),
        jnp.abs(overspent) / (budget.bond * size),
        jnp.where((tolerance >= 0).all(), 0, jnp.inf),
    ]

    # u′ / aversion is of the order of u, up to a constant, and cannot overflow in logarithms.
    total = _total_wealth(system, states, wealth)
    log_marginal, aversion = system.utility.log_marginal(total)
    sizes = jnp.where(total > system.lowest, log_marginal - jnp.log(aversion), -jnp.inf)
    cost = states.log_price + jnp.log(size + wealth)
    logs = jnp.concatenate([sizes, cost[None]])
    whole = jax.nn.logsumexp(logs + probed.log_mass[None], axis=1, keepdims=True)
    at_ends = logs[:, -2:] + normal.log_density(reach)
    tails = jnp.max(jnp.where(at_ends == -jnp.inf, 0, jnp.exp(at_ends - whole)))
    residual = jnp.max(jnp.stack(errors))
    return Found(trial, budget, free.wealth[:-2], tolerance[:-2], residual, tails, steps)


def outcome_of(
    system: System, x: Scalar, given: Scalar | None, found: Found, constraints: int
) -> Outcome:
    """The results, with first derivatives in `system`, `x` and a `given` log λ."""
    system, x, given = _first_order_only((system, x, given))
    trial, budget = found.trial, found.budget
    edges = _following_breaks(trial.edges, system.breaks)
    nodes = nodes_between(edges[:-1], edges[1:])
    states = system.at(nodes.z)
    log_multiplier = trial.log_multiplier if given is None else given

    flats, floors = trial.flats, system.floors
    floor = floors.highest(flats.end)
    level = flats.level + _shifts(flats, nodes, states, log_multiplier)
    level = jnp.where(flats.hold == ON_FLOOR, floors.levels[floor], level)
    flats = flats._replace(level=jnp.where(flats.hold == ON_CAP, system.cap, level))
    curve = ShotCurve(system, log_multiplier, flats, edges, budget.wealth)
    wealth = curve.cut(nodes.z, states, found.free)
    price = jnp.exp(nodes.log_mass + states.log_price)

    if given is None:
        response = jax.lax.stop_gradient(price @ found.tolerance)
        spends = (response > 0) & ~budget.exhausted
        overspent = price @ wealth - x
        change = overspent * jnp.where(spends, 1 / jnp.where(spends, response, 1), 0)
        # At the minimum budget, x and the floors can move one way only, and the slope is another.
        undefined = _without_derivative(overspent, budget.exhausted)
        log_multiplier = log_multiplier + change
        log_multiplier += _without_derivative(
            overspent + system.alpha + price.sum(), budget.exhausted & jnp.isfinite(log_multiplier)
        )
        wealth = wealth - change * found.tolerance + undefined
        flats = flats._replace(level=flats.level - change * flats.tolerance + undefined)
        curve = ShotCurve(system, log_multiplier, flats, edges, budget.wealth)

    total = _total_wealth(system, states, wealth)
    cases, value, equivalent = system.utility.expectation(
        total, jnp.stack([nodes.log_mass] * 2), jnp.stack([1 - system.alpha, system.alpha])
    )
    # G leaves a flat on a bound with the bound's multiplier still to pay.
    index = flats.locate(nodes.z)[0]
    unpaid = jax.ops.segment_sum(curve.weighted_slopes(nodes, states), index, flats.end.size)
    owner = jnp.where(flats.hold == ON_CAP, system.cap_owner, floors.owners[floor])
    owned = (owner[None] == jnp.arange(constraints)[:, None]) & (flats.hold != LOOSE)[None]
    return Outcome(
        curve=curve,
        value=value,
        worst_case=cases[0],
        best_case=cases[1],
        certainty_equivalent=equivalent,
        log_multiplier=log_multiplier,
        shadow_prices=jnp.sum(jnp.where(owned, jnp.abs(unpaid)[None], 0), axis=1),
        cost=price @ wealth,
        residual=jnp.maximum(found.residual, found.tails),
        steps=found.steps,
    )


def _shifts(
    flats: Flats, nodes: Nodes, states: States, log_multiplier: Scalar
) -> Float[Array, " flats"]:
    """Newton's step for the level of each loose flat."""
    index, on_flat = flats.locate(nodes.z)
    counted = on_flat & nodes.used & (flats.hold[index] == LOOSE)
    level = jnp.where(counted, flats.level[index], jax.lax.stop_gradient(2 * states.least + 1))
    log_marginal = states.marginal(level)[0] - finite_or_zero(log_multiplier)
    logs = nodes.log_mass[:, None] + jnp.stack([log_marginal, states.log_price], axis=1)
    terms = jnp.exp(jnp.where(counted[:, None], logs, -jnp.inf))
    sums = jax.ops.segment_sum(terms, index, flats.end.size)
    logs = jnp.log(jnp.where(sums[:, 1:] > 0, sums, 1))
    return flats.tolerance * (logs[:, 0] - logs[:, 1])


def _total_wealth(system: System, states: States, wealth: Points) -> Float[Array, "2 n"]:
    """Q plus the worst and the best claim, lifted where only rounding leaves u's domain."""
    total = wealth[None] + states.claims
    margin = jax.lax.stop_gradient(2e-16 * (wealth[None] + jnp.abs(states.claims)) + 1e-290)
    return jnp.where(jnp.abs(total - system.lowest) < margin, system.lowest + margin, total)


def _following_breaks(edges: Points, breaks: Points) -> Points:
    """`edges`, of which those on a break move with it."""
    nearest = breaks[jnp.minimum(jnp.searchsorted(constant(breaks), edges), breaks.size - 1)]
    return jnp.where(nearest == edges, nearest, edges)


@jax.custom_jvp
def _without_derivative(anchor: Scalar, applies: Flag) -> Scalar:
    """Zero; where it `applies`, its derivative is NaN in every direction that moves `anchor`."""
    return jnp.zeros_like(anchor)


@_without_derivative.defjvp
def _without_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    huge = jnp.where(primals[1], 1e300, 0)
    overflow = jax.lax.optimization_barrier(tangents[0] * huge) * huge
    return _without_derivative(*primals), overflow


def _first_order_only(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: _once(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


@jax.custom_jvp
def _once(value: Array) -> Array:
    return value


@jax.custom_jvp
def _never(value: Array) -> Array:
    return value


@_once.defjvp
def _once_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _never(primals[0]), tangents[0]


@_never.defjvp
def _never_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise ValueError("Shooting has first derivatives only; use ProjectedGradient for higher ones")
