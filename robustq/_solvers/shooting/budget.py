"""The multiplier at which the optimal quantile costs the budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics import normal
from ..solution import Scalar
from .bracket import Bracket
from .flats import MAX_GAP, Flag, Flats, Sweep, no_flats
from .integrator import Path, gauss_rule, integrate
from .survey import Stations, survey_of
from .system import CEILING, Points, System, free_curve

# A budget this close to the cheapest payoff's cost, relatively, counts as equal to it.
_ROUNDING = 1e-12


class Budget(NamedTuple):
    """How `x` compares with what the bounds cost, and first guesses.

    `spare` is what is left after paying for the floors, and `bond` is the price of a sure 1.
    """

    feasible: Flag
    exhausted: Flag
    sated: Flag
    spare: Scalar
    bond: Scalar
    wealth: Scalar
    tolerance: Scalar
    log_multiplier: Scalar


class Trial(NamedTuple):
    """The optimum for one multiplier. `edges` holds the ends of the steps along it."""

    log_multiplier: Scalar
    flats: Flats
    edges: Float[Array, " edges"]
    success: Flag


def budget_of(system: System, x: Scalar, given: Scalar | None, reach: Scalar) -> Budget:
    """Price the bounds. For a `given` log λ there is no budget, and `x` is ignored."""
    edges = [jnp.linspace(-reach, reach, 129), jnp.clip(system.breaks, -reach, reach)]
    edges = jnp.sort(jnp.concatenate(edges))
    z, weights = (part.ravel() for part in gauss_rule(edges[:-1], edges[1:]))
    states, mass = system.at(z), weights * jnp.exp(normal.log_density(z))
    price = mass * jnp.exp(states.log_price)
    bond, least = price.sum(), price @ states.least
    x = x if given is None else least + bond
    feasible = (x >= least * (1 - _ROUNDING)) & (states.least <= system.cap).all()
    feasible &= jnp.isfinite(least)
    sated = (x >= bond * system.cap * (1 - _ROUNDING)) & (given is None)
    exhausted = (x <= least * (1 + _ROUNDING)) & ~sated & (given is None)
    # The first guess is the multiplier that would be right if the surplus were held in bonds.
    sure = states.least + jnp.where(exhausted, 1e-6 * (1 + least), x - least) / bond
    log_marginal, aversion = states.marginal(sure)
    log_multiplier = price @ (log_marginal - states.log_price) / bond
    tolerance = jnp.nan_to_num(price @ (1 / aversion) / bond, posinf=0)
    spare = x - price @ states.floor
    wealth = price @ sure / bond
    return Budget(feasible, exhausted, sated, spare, bond, wealth, tolerance, log_multiplier)


def spend(
    system: System,
    stations: Stations,
    budget: Budget,
    given: Scalar | None,
    tolerance: float,
    max_steps: int,
) -> tuple[Trial, Int[Array, ""]]:
    """The optimum for the budget, or for a `given` log λ, and the number of multipliers tried."""
    # If some states are nearly free, only an infinite λ keeps Q on the floor in them.
    cheapest = system.kernel.log_at_score(jnp.full(1, -jnp.inf))[0]
    raised = (stations.states.least > stations.states.floor).any()
    start = jnp.where(budget.sated, -jnp.inf, budget.log_multiplier)
    start = jnp.where(budget.exhausted & ((cheapest < -700) | raised), jnp.inf, start)
    start = start if given is None else given

    def attempt(carry: tuple) -> tuple:
        bracket, previous, radius, _, count = carry
        log_multiplier = bracket.point
        survey = survey_of(stations, log_multiplier, budget.wealth)
        flats, found = Sweep(system, stations, survey, log_multiplier).flats(previous.flats)
        path = _follow(system, flats, log_multiplier, budget, stations.z[-1])
        trial = Trial(log_multiplier, flats, path.scores, found & path.success)
        spent, response = path.total[0], path.total[1]
        # With nothing spare, the answer is the least λ at which nothing is spent: bisect for it.
        excess = jnp.where(budget.exhausted, spent, jnp.log(jnp.maximum(spent, 0) / budget.spare))
        step = jnp.where(budget.exhausted, jnp.nan, excess * spent / response)
        far_end = jnp.where(excess > 0, bracket.high, bracket.low)
        open_ended = jnp.abs(far_end) == CEILING
        # Steps that cross nearly all of the bracket can go back and forth for ever.
        step = jnp.where(jnp.abs(step) < 0.9 * jnp.abs(far_end - log_multiplier), step, jnp.nan)
        leap = open_ended & ~(jnp.abs(step) < radius)
        bracket = bracket.narrowed(
            excess, jnp.where(leap, jnp.where(excess > 0, 1, -1.0) * radius, step)
        )
        closed = bracket.high - bracket.low < 1e-13 * (1 + jnp.abs(log_multiplier))
        done = (jnp.abs(excess) < tolerance) & ~budget.exhausted
        # The flats' own tolerance makes `excess` noisy, so a closed bracket may keep any sign.
        done |= closed & ((excess <= 0) | ~budget.exhausted)
        done |= jnp.isinf(log_multiplier) | (given is not None)
        bracket = bracket._replace(point=jnp.where(closed, bracket.high, bracket.point))
        return bracket, trial, jnp.where(leap, 4 * radius, radius), done, count + 1

    flats = no_flats(system)
    edges = jnp.zeros(jax.eval_shape(_follow, system, flats, start, budget, start).scores.shape)
    blank = Trial(start, flats, edges, budget.feasible & ~jnp.isnan(start))
    bracket = Bracket(jnp.full_like(start, -CEILING), start, jnp.full_like(start, CEILING))
    _, trial, _, done, count = jax.lax.while_loop(
        lambda carry: carry[1].success & ~carry[3] & (carry[4] < max_steps),
        attempt,
        (bracket, blank, jnp.full_like(start, 2), False, jnp.array(0)),
    )
    return trial._replace(success=trial.success & done), count


def _follow(
    system: System, flats: Flats, log_multiplier: Scalar, budget: Budget, reach: Scalar
) -> Path:
    """Integrate along Q: what it costs above the floors, how that falls with log λ, and H/λ."""

    def slopes(z: Points) -> Float[Array, "n 3"]:
        states = system.at(z)
        free = free_curve(states, log_multiplier, budget.wealth)
        wealth = flats.cut(z, free.wealth)
        index, on_flat = flats.locate(z)
        held = (free.wealth <= states.least) | free.over
        tolerance = jnp.where(held, 0, 1 / free.aversion)
        tolerance = jnp.where(on_flat, flats.tolerance[index], tolerance)
        gap = jnp.clip(states.gap(system.off_pole(wealth), log_multiplier)[0], -MAX_GAP, MAX_GAP)
        price = jnp.exp(states.log_price + normal.log_density(z))
        return price[:, None] * jnp.stack([wealth - states.floor, tolerance, jnp.exp(gap)], axis=1)

    # H is integrated so that the steps, which the results reuse, resolve the utility too.
    scale = budget.bond * jnp.stack([1e-2 * budget.wealth + 1e-5 * budget.tolerance, jnp.inf, 1e-2])
    edges = jnp.concatenate([system.breaks, flats.start, flats.end])
    return integrate(slopes, -reach, reach, edges, scale)
