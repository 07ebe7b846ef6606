"""Solve on a grid, put edges on the free boundaries found, and solve again until they stay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.quadrature import Quadrature
from ..._xla.vectors import interpolate
from ..terms import Scalar, Terms, Vector
from .adaptation import Edges, Review, review
from .ascent import Iterate, ascend
from .averages import meet_averages
from .boundaries import Cuts, locate, springs_at
from .budget import Budget
from .grid import Grid, build, first_span, spread

_MAX_PASSES = 64


class Plan(NamedTuple):
    """The static shape of a solve."""

    rule: Quadrature
    panels: int
    cuts: int
    tolerance: float
    max_steps: int
    moves: int  # The most times that the cuts are moved.


class Layout(NamedTuple):
    """The edges of a grid, but for the data's breaks."""

    base: Edges
    cuts: Cuts
    hints: Float[Array, " hints"]

    def edges(self) -> Float[Array, " edges"]:
        return jnp.concatenate([self.cuts.z, self.base, self.hints])

    def grid(self, terms: Terms, rule: Quadrature) -> Grid:
        return build(terms, rule, self.edges())


class Pass(NamedTuple):
    """The optimum on one grid, and what it says about that grid."""

    layout: Layout
    z: Vector
    optimum: Iterate
    budget: Budget
    truncation: Scalar
    discretisation: Scalar
    following: Layout
    settled: Bool[Array, ""]
    number: Int[Array, ""]


def refine(
    terms: Terms,
    log_multiplier: Scalar | None,
    plan: Plan,
    hints: Float[Array, " hints"],
    skip: Array,
) -> Pass:
    """The last pass. `hints` are scores that every grid has edges on; `skip` does no work."""
    rule, dtype = plan.rule, terms.x.dtype
    budgeted = log_multiplier is None

    def solve_once(before: Pass) -> Pass:
        layout, first = before.following, before.number == 0
        grid = layout.grid(terms, rule)
        floor = grid.states.floor
        budget = Budget.of(terms.x, grid.price, floor, terms.cap)
        old = before.optimum
        even = floor + (jnp.maximum(budget.surplus, 0) / grid.price.sum() if budgeted else 0)
        q = jnp.clip(jnp.where(first, even, interpolate(grid.z, before.z, old.q)), floor, terms.cap)
        start = Iterate.start(q, old.log_multiplier, old.subsidies, old.steps)
        springs = springs_at(terms, grid, rule, layout.cuts, old.log_multiplier, old.subsidies)
        # A Newton step squares the error, and the first pass only has to find the boundaries.
        rough = first & (plan.cuts > 0)
        precision = jnp.where(rough, plan.tolerance**0.3, 0.1 * plan.tolerance**0.5).astype(dtype)

        def climb(start: Iterate) -> Iterate:
            return ascend(
                terms, grid, springs, budget if budgeted else None, start, precision, plan.max_steps
            )

        if terms.averages:
            goal = jnp.where(rough, plan.tolerance**0.5, plan.tolerance).astype(dtype)
            optimum = meet_averages(terms, grid, climb, start, budgeted, goal, plan.max_steps)
        else:
            optimum = climb(start)

        cuts, offset, misplacement = layout.cuts, jnp.zeros((), dtype), jnp.zeros((), dtype)
        if plan.cuts:
            cuts, distance, weight = locate(terms, grid, rule, optimum, plan.cuts)
            offset, misplacement = (
                jnp.max(distance * weight**0.25),
                jnp.sqrt(jnp.sum((weight * distance**2) ** 2)),
            )
            # An edge near a flat's end on a floor is not enough: it needs its spring.
            offset += jnp.where(cuts.on_floor.sum() == layout.cuts.on_floor.sum(), 0, 1e-3)
        # Derivatives are off by about a cut's offset, everything else by its square.
        placed = (offset <= 0.1 * plan.tolerance**0.5) | (before.number >= plan.moves)
        judged = jax.lax.cond(
            placed | (before.number >= 2),
            lambda: review(
                terms,
                grid,
                rule,
                layout.base,
                optimum,
                offset < 1e-3,
                plan.tolerance,
                before.number,
            ),
            lambda: Review(0 * offset, 0 * offset, layout.base, jnp.asarray(False)),
        )
        cuts = cuts._replace(z=jnp.where(cuts.used, cuts.z, judged.edges[-1]))
        settled = placed & ~judged.changed
        settled &= ~rough | ((optimum.error <= 0.1 * plan.tolerance**0.5) & (not terms.averages))
        return Pass(
            layout,
            grid.z,
            optimum,
            budget,
            judged.truncation,
            judged.quadrature + misplacement,
            Layout(judged.edges, cuts, hints),
            settled | ~(optimum.error <= precision),
            before.number + 1,
        )

    # A fine grid has panels to spare, and widening it later would cost a whole pass.
    base = spread(first_span(terms, margin=0 if rule.order == 8 else 2), plan.panels)
    hints = jnp.clip(hints, base[0], base[-1])
    layout = Layout(base, Cuts.none(plan.cuts, base[-1]), hints)
    breaks = sum(scores.size for scores in terms.breaks() if scores is not None)
    blank = jnp.zeros((plan.panels + plan.cuts + hints.size + breaks) * rule.size, dtype)
    zero, no = jnp.zeros((), dtype), jnp.asarray(False)
    guess = _first_multiplier(terms) if log_multiplier is None else log_multiplier
    start = Iterate.start(blank, guess, jnp.zeros(len(terms.averages), dtype), jnp.int32(0))
    nothing = Pass(
        layout, blank, start, Budget(zero, no, no), zero, zero, layout, skip, jnp.int32(0)
    )
    return jax.lax.while_loop(lambda p: ~p.settled & (p.number < _MAX_PASSES), solve_once, nothing)


def _first_multiplier(terms: Terms) -> Scalar:
    """The marginal utility of the budget above the least wealth allowed, with the median claim."""
    states = terms.at(jnp.zeros(1, terms.x.dtype))
    return states.marginal(states.floor + terms.x)[0][0]
