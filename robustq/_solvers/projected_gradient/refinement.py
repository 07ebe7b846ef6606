"""Solve on a grid, put edges on the free boundaries found, and solve again until they stay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.quadrature import Quadrature
from ..._xla.ordering import interpolate
from ..._xla.vectors import entry
from ..grid import Grid, build, edges_across, first_span
from ..quantile_problem import PerAverage, QuantileProblem, Scalar, Vector
from .ascent import Iterate, ascend
from .averages import meet_averages
from .blocks import Budget
from .boundaries import Boundaries, Located, boundary_term, locate
from .grid_errors import Edges, GridErrors, estimate_errors, impatience, largest_error_of_a_boundary
from .junctions import edges_about_junctions
from .lagrangian import Lagrangian, net_price
from .plan import Plan, edges_beside_the_pole

# Three grids are usual, and a sharp turn of V far out in a tail takes some twenty.
_MAX_GRIDS = 64
# A fine grid has panels to spare, and widening it later would cost a whole solve on it.
_FINE_GRID_MARGIN = 2
# The first grid only has to find the boundaries: three digits of the ten are enough for that.
_SHARE_OF_DIGITS_ON_FIRST_GRID = 0.3
# A boundary further than this from its edge leaves a kink that would mislead the error estimate.
_ROUGHLY_PLACED = 1e-3
# Errors are estimated from this grid on, even if the boundaries have not settled.
_FIRST_JUDGED_GRID = 2
# Simpson's rule gives eight digits among dense breaks, so a boundary may cost as much.
_HARMLESS_BOUNDARY = 1e-8


class Layout(NamedTuple):
    """The edges of a grid, but for the data's breaks."""

    base: Edges
    boundaries: Boundaries
    junctions: Float[Array, " junction_edges"]
    fixed: Float[Array, " fixed"]  # On the cheapest feasible payoff's jumps, and beside a pole.

    def edges(self) -> Float[Array, " edges"]:
        return jnp.concatenate([self.boundaries.z, self.base, self.junctions, self.fixed])

    def grid(self, problem: QuantileProblem, rule: Quadrature) -> Grid:
        return build(problem, rule, self.edges())


class GridSolution(NamedTuple):
    """The optimum on one grid, and that grid's estimated relative errors."""

    layout: Layout
    optimum: Iterate
    budget: Budget
    truncation: Scalar
    discretisation: Scalar


class _State(NamedTuple):
    solution: GridSolution
    z: Vector  # The nodes of its grid.
    next_layout: Layout
    finished: Bool[Array, ""]
    grids: Int[Array, ""]


def refine(
    problem: QuantileProblem,
    log_multiplier: Scalar | None,
    plan: Plan,
    jumps: PerAverage,
    skip: Bool[Array, ""],
) -> GridSolution:
    """The solution on the last grid. Every grid has edges on `jumps`. If `skip`, do no work."""
    dtype, has_budget = problem.x.dtype, log_multiplier is None
    # Under a limit on leverage, a rough ascent could give an average's shortfall the wrong sign.
    may_begin_roughly = not (plan.may_skip_boundaries or (problem.averages and problem.max_growths))

    def solve_and_judge(state: _State) -> _State:
        layout, is_first = state.next_layout, state.grids == 0
        grid = layout.grid(problem, plan.rule)
        budget = Budget.of(problem.x, grid.price, grid.floor, problem.cap)
        start = _starting_point(problem, grid, budget if has_budget else None, state)
        is_rough = is_first & may_begin_roughly
        rough_tolerance = plan.tolerance**_SHARE_OF_DIGITS_ON_FIRST_GRID
        tolerance = jnp.where(is_rough, rough_tolerance, plan.step_tolerance).astype(dtype)
        term = boundary_term(
            problem,
            grid,
            plan.rule,
            layout.boundaries,
            start.log_multiplier,
            start.average_multipliers,
        )

        def maximise(start: Iterate) -> Iterate:
            price = net_price(grid, start.average_multipliers)
            lagrangian = Lagrangian(grid, problem.cap, problem.cash_only, price, term)
            return ascend(
                lagrangian, budget if has_budget else None, start, tolerance, plan.max_steps
            )

        if problem.averages:
            goal = jnp.where(is_rough, plan.tolerance**0.5, plan.tolerance).astype(dtype)
            optimum = meet_averages(
                problem, grid, maximise, start, has_budget, goal, plan.max_steps
            )
        else:
            optimum = maximise(start)

        next_layout, errors = _judge(problem, grid, plan, layout, optimum, state.grids)
        is_exact = ~is_rough | ((optimum.error <= plan.step_tolerance) & (not problem.averages))
        failed = ~(optimum.error <= tolerance)
        solution = GridSolution(layout, optimum, budget, errors.truncation, errors.quadrature)
        finished = (is_exact & ~errors.changed) | failed
        return _State(solution, grid.z, next_layout, finished, state.grids + 1)

    def unfinished(state: _State) -> Array:
        return ~state.finished & (state.grids < _MAX_GRIDS)

    span = first_span(problem, margin=0 if plan.adaptive else _FINE_GRID_MARGIN)
    base = edges_across(span, plan.panels)
    boundaries, junctions = (
        Boundaries.none(plan.boundaries, base[-1]),
        jnp.full(plan.junction_edges, base[-1]),
    )
    fixed = jnp.concatenate([jumps, edges_beside_the_pole(problem, plan)])
    layout = Layout(base, boundaries, junctions, jnp.clip(fixed, *span))
    blank, zero, no = (
        jnp.zeros(plan.count_nodes(problem), dtype),
        jnp.zeros((), dtype),
        skip & False,
    )
    guess = zero if log_multiplier is None else log_multiplier
    start = Iterate.start(blank, guess, jnp.zeros_like(jumps), jnp.int32(0))
    nothing = GridSolution(layout, start, Budget(zero, no, no), zero, zero)
    first = _State(nothing, blank, layout, skip, jnp.int32(0))
    return jax.lax.while_loop(unfinished, solve_and_judge, first).solution


def _starting_point(
    problem: QuantileProblem, grid: Grid, budget: Budget | None, state: _State
) -> Iterate:
    """The last grid's optimum on this one; at first, the budget spread evenly above the floor."""
    old, is_first = state.solution.optimum, state.grids == 0
    even, log_multiplier = grid.floor, old.log_multiplier
    if budget is not None:
        even += jnp.maximum(budget.surplus, 0) / grid.price.sum()
        # The marginal utility of the budget above the floor, in the median state.
        log_marginal = grid.data.integrand.log_marginal(grid.floor + problem.x)[0]
        median = jnp.sum(grid.z < 0, dtype=jnp.int32)
        log_multiplier = jnp.where(is_first, entry(log_marginal, median), log_multiplier)
    q = jnp.where(is_first, even, interpolate(grid.z, state.z, old.q))
    q = jnp.clip(q, grid.floor, problem.cap)
    return Iterate.start(q, log_multiplier, old.average_multipliers, old.steps)


def _judge(
    problem: QuantileProblem,
    grid: Grid,
    plan: Plan,
    layout: Layout,
    optimum: Iterate,
    grids_so_far: Int[Array, ""],
) -> tuple[Layout, GridErrors]:
    """A better layout, and the errors of this one, those of misplaced boundaries included."""
    zero = jnp.zeros_like(optimum.error)
    boundaries, offset, misplacement = layout.boundaries, zero, zero
    if plan.boundaries:
        is_wanted = grids_so_far < plan.boundary_moves
        if plan.may_skip_boundaries:
            is_wanted &= largest_error_of_a_boundary(grid, optimum) > _HARMLESS_BOUNDARY
        boundaries, distance, weight = _located(problem, grid, plan, boundaries, optimum, is_wanted)
        # Derivatives are off by about a boundary's distance, and everything else by its square.
        # The fourth root keeps Q exact in rare states too, which the integrals would not ask for.
        offset = jnp.max(distance * weight**0.25)
        misplacement = jnp.sqrt(jnp.sum((weight * distance**2) ** 2))
        # A flat that has come to end on a floor needs a solve with its boundary term.
        same_terms = boundaries.ends_on_floor.sum() == layout.boundaries.ends_on_floor.sum()
        offset += jnp.where(same_terms, 0, _ROUGHLY_PLACED)
    junctions = layout.junctions
    if plan.junctions:
        junctions, junction_error = edges_about_junctions(
            grid, plan.rule, optimum, problem.cap, plan.junctions
        )
        offset, misplacement = jnp.maximum(offset, junction_error), misplacement + junction_error
    # Two flats that all but touch may part on one grid and join on the next, for ever. So as grids
    # go by, boundaries need be placed less exactly, and the first grid that is good enough stands.
    enough = jnp.minimum(
        plan.step_tolerance * impatience(grids_so_far, zero.dtype), _ROUGHLY_PLACED / 2
    )
    placed = (offset <= jnp.maximum(enough, plan.step_tolerance)) | (
        grids_so_far >= plan.boundary_moves
    )
    may_move = offset < _ROUGHLY_PLACED
    errors = jax.lax.cond(
        placed | (grids_so_far >= _FIRST_JUDGED_GRID),
        lambda: estimate_errors(grid, plan, layout.base, optimum, may_move, grids_so_far),
        lambda: GridErrors(zero, zero, layout.base, jnp.asarray(False)),
    )
    boundaries = boundaries._replace(z=jnp.where(boundaries.used, boundaries.z, errors.edges[-1]))
    junctions = jnp.clip(junctions, errors.edges[0], errors.edges[-1])
    errors = errors._replace(
        quadrature=errors.quadrature + misplacement, changed=errors.changed | ~placed
    )
    return Layout(errors.edges, boundaries, junctions, layout.fixed), errors


def _located(
    problem: QuantileProblem,
    grid: Grid,
    plan: Plan,
    old: Boundaries,
    optimum: Iterate,
    is_wanted: Bool[Array, ""],
) -> Located:
    """The free boundaries. On a fine grid, the `old` ones stay unless a search `is_wanted`."""

    def search() -> Located:
        return locate(problem, grid, plan.rule, optimum, plan.boundaries)

    if plan.adaptive:
        return search()
    zeros = jnp.zeros_like(old.z)
    return jax.lax.cond(is_wanted, search, lambda: Located(old, zeros, zeros))
