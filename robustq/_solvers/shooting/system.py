"""The coefficients of min{Q′, G} = 0, G′ = V_x(Q, p) - λ Qρ(1-p), as functions of the score."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.distributions.base import AbstractDistribution
from ..._model.integrands import AbstractIntegrand
from ..._model.objective import Objective
from ..._model.problem import Problem
from ..._model.utilities import AbstractUtility
from ..._numerics.roots import divide_by_slope
from ..solution import Scalar
from .bracket import Bracket, grain

Points = Float[Array, " n"]

MAX_ATOMS = 50
CEILING = 1e150
"""The cap of a problem that has none."""
NOBODY = -1
"""The owner of a bound that no constraint set."""

_REMEDY = "use ProjectedGradient, the default solver"


class Bounds(NamedTuple):
    """Floors and caps on Q. Each applies above its score, and a constraint owns it."""

    scores: Float[Array, " bounds"]
    levels: Float[Array, " bounds"]
    owners: Int[Array, " bounds"]

    def highest(self, z: Points) -> Int[Array, " n"]:
        """The highest bound that applies at `z`; of equal ones, the earliest to apply."""
        levels = jnp.where(self.scores[None] < z[:, None], self.levels[None], -jnp.inf)
        equal = levels == jnp.max(levels, axis=1, keepdims=True)
        return jnp.argmin(jnp.where(equal, self.scores[None], jnp.inf), axis=1)


class States(eqx.Module):
    """The system at some scores. `least` adds to `floor` the wealth that u needs."""

    claims: Float[Array, "2 n"]
    integrand: AbstractIntegrand
    log_price: Points
    floor: Points
    least: Points
    cap: Scalar

    def marginal(self, q: Points) -> tuple[Points, Points]:
        return self.integrand.log_marginal(q)

    def gap(self, q: Points, log_multiplier: Scalar) -> tuple[Points, Points]:
        """log(V_x / λρ), which has the sign of G′, and the risk aversion: minus its slope in q."""
        log_marginal, aversion = self.marginal(q)
        gap = log_marginal - self.log_price - log_multiplier
        # V_x has no value where u ends, and there more wealth is worth any finite price.
        gap = jnp.where(jnp.isnan(gap), jnp.inf, gap)
        return jnp.where(jnp.isinf(log_multiplier), -log_multiplier, gap), aversion


class Free(NamedTuple):
    """The free curve clipped to its bounds, and where the floor and the cap hold it."""

    wealth: Points
    aversion: Points
    under: Bool[Array, " n"]
    over: Bool[Array, " n"]


class System(eqx.Module):
    """A problem in the form that shooting needs.

    `lowest` is the total wealth at which u ends, and `pole` the level of Q at which the worst
    claim reaches it. Both are -inf if there is none.
    """

    objective: Objective
    utility: AbstractUtility
    claim: AbstractDistribution
    kernel: AbstractDistribution
    alpha: Scalar
    floors: Bounds
    cap: Scalar
    cap_owner: Int[Array, ""]
    lowest: Scalar
    pole: Scalar
    breaks: Float[Array, " breaks"]

    def at(self, z: Points) -> States:
        # The nudge puts a score that lies on a jump to its left, in the mirrored laws too.
        z = z - 1e-13
        claims = self.claim.at_score(jnp.stack([z, -z]))
        floor = self.floors.levels[self.floors.highest(z)]
        needed = self.lowest - claims[1]
        marginal = self.objective.at(z)
        least = jnp.where(needed > floor, needed, floor)
        return States(claims, marginal, self.kernel.log_at_score(-z), floor, least, self.cap)

    def off_pole(self, q: Array) -> Array:
        """`q`, kept far enough above the pole that q + claim is more than rounding noise."""
        return jnp.maximum(q, self.pole * jnp.where(self.pole > 0, 1 + 1e-8, 1 - 1e-8))


def system_of(problem: Problem) -> System:
    """Restate `problem`; `ValueError` if its structure is beyond shooting."""
    if problem.x.dtype != jnp.float64:
        raise ValueError(
            'Shooting needs float64: add jax.config.update("jax_enable_x64", True) before '
            f"building the problem, or {_REMEDY}"
        )
    claim, kernel = problem.claim.prepared(), problem.market.kernel().prepared()
    never = jnp.full_like(problem.x, -jnp.inf)
    lowest = problem.utility.lowest_wealth()
    lowest = never if lowest is None else jnp.asarray(lowest, never.dtype)
    # At α = 1 the worst case has no weight, so the least claim may meet the most wealth.
    binds = (lowest > never) & (problem.alpha < 1)
    pole = jnp.where(binds, lowest - claim.at_score(never[None])[0], never)
    floors, caps = _bounds(problem)
    floors += [(never, pole, NOBODY), (never, jnp.zeros_like(never), NOBODY)]
    caps += [(never, jnp.full_like(never, CEILING), NOBODY)]
    _, cap_levels, cap_owners = map(jnp.array, zip(*caps, strict=True))
    tightest = jnp.argmin(cap_levels)
    floors = Bounds(*map(jnp.array, zip(*floors, strict=True)))
    claim_breaks = _breaks(claim, "the claim")
    mirrored = claim_breaks[:0] if claim.has_symmetric_breaks() else -claim_breaks
    breaks = [claim_breaks, mirrored, -_breaks(kernel, "the kernel"), floors.scores]
    return System(
        objective=Objective.of(problem),
        utility=problem.utility,
        claim=claim,
        kernel=kernel,
        alpha=problem.alpha,
        floors=floors,
        cap=cap_levels[tightest],
        cap_owner=cap_owners[tightest],
        lowest=lowest,
        pole=pole,
        breaks=jnp.sort(jnp.concatenate(breaks)),
    )


def _bounds(problem: Problem) -> tuple[list[tuple], list[tuple]]:
    """The score, level and owner of each floor, and of each cap."""
    floors, caps = [], []
    never = jnp.full_like(problem.x, -jnp.inf)
    for owner, constraint in enumerate(problem.constraints):
        floor, cap, average, _ = constraint.restriction()
        name = f"constraints[{owner}], {type(constraint).__name__}"
        if average is not None:
            raise ValueError(f"Shooting cannot handle {name}, which bounds an average; {_REMEDY}")
        if cap is not None:
            caps.append((never, cap, owner))
        if floor is not None:
            steps = floor.breaks()
            scores = [never] if steps is None else [never, steps[0]]
            if not floor.is_stepwise() or (steps is not None and steps.size > 1):
                raise ValueError(
                    f"Shooting cannot handle {name}, whose wealth is a distribution and not "
                    f"a number; {_REMEDY}"
                )
            levels = floor.at_score(jnp.zeros(len(scores)), jnp.arange(len(scores)))
            floors += [(score, level, owner) for score, level in zip(scores, levels, strict=True)]
    return floors, caps


def _breaks(law: AbstractDistribution, name: str) -> Float[Array, " breaks"]:
    breaks = law.breaks()
    breaks = jnp.zeros(0) if breaks is None else breaks
    count, kind = (breaks.size + 1, "atoms") if law.is_stepwise() else (breaks.size, "points")
    if count > MAX_ATOMS:
        raise ValueError(
            f"Shooting handles up to {MAX_ATOMS} {kind}, as each can need a flat of its own, "
            f"and {name} has {count:,}; {_REMEDY}"
        )
    return breaks


def free_curve(states: States, log_multiplier: Scalar, guess: Scalar) -> Free:
    """The wealth at which G′ = 0. Not differentiable: see `with_derivatives`."""
    cap = jnp.broadcast_to(states.cap, states.floor.shape)
    ends = jnp.stack([states.floor, states.least, cap])
    gaps = jax.vmap(lambda q: states.gap(q, log_multiplier)[0])(ends)
    under, over = gaps[0] < 0, gaps[2] > 0
    held = (gaps[1] <= 0) | over
    start = jnp.where(guess > states.least, guess, states.least + guess)
    start = jnp.where(over, cap, jnp.where(held, states.least, jnp.minimum(start, cap)))

    def newton(carry: tuple) -> tuple:
        bracket, _, done, count = carry
        gap, aversion = states.gap(bracket.point, log_multiplier)
        step = gap / aversion
        # From here one more step leaves an error of about the gap squared.
        close = jnp.abs(gap) < 1e-8
        narrowed = bracket.narrowed(gap, step)
        stop = done | held | narrowed.is_closed() | (jnp.abs(step) < 0.1 * grain(bracket.point))
        point = jnp.where(stop, bracket.point, narrowed.point)
        point = jnp.where(close & ~done & ~held, bracket.point + step, point)
        return narrowed._replace(point=point), aversion, stop | close, count + 1

    bracket, aversion, _, _ = jax.lax.while_loop(
        lambda carry: ~carry[2].all() & (carry[3] < 200),
        newton,
        (Bracket(states.least, start, cap), jnp.zeros_like(start), jnp.zeros_like(held), 0),
    )
    return Free(jnp.clip(bracket.point, states.least, cap), aversion, under, over)


def with_derivatives(states: States, log_multiplier: Scalar, wealth: Points) -> Points:
    """The free curve's `wealth`, found already, as a function of `states` and log λ."""
    low, high = wealth <= states.least, wealth >= states.cap
    # Where a bound holds, the root is not used, but it must not sit on the pole.
    root = jnp.where(low | high, jax.lax.stop_gradient(2 * states.least + 1), wealth)
    root = jax.lax.custom_root(
        lambda q: states.marginal(q)[0] - states.log_price - log_multiplier,
        root,
        lambda _, found: found,
        divide_by_slope,
    )
    return jnp.where(low, states.least, jnp.where(high, states.cap, root))
