"""The default solver. docs/method.md explains it; `refinement.refine` is its outermost loop."""

from numbers import Integral, Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._model.problem import Problem
from ..._xla.fusion import fused
from ..._xla.vectors import dot
from ..feasibility.cheapest import screen
from ..quantile_problem import QuantileProblem, Scalar
from ..solution import AbstractSolver, Outcome
from ..splits import optimum as split_optimum
from ..splits.family import has_splits
from ..status import Status
from .curve import BUDGET_AMPLE, BUDGET_EXHAUSTED, NO_CORNER, GridCurve, true_log_multiplier
from .derivatives import differentiable_optimum
from .plan import DEFAULT_TOLERANCE, Plan, plan_for
from .refinement import refine
from .shadow_prices import shadow_prices

# The floor's price is a quadrature, so a budget is short of it only beyond so many tolerances.
_TOLERANCES_SHORT = 10
# What lies beyond the grid is estimated from its last node alone, and may be a hundred times more.
_TRUNCATION_SAFETY = 100


class ProjectedGradient(AbstractSolver):
    """The default solver: projected gradient ascent on a grid with edges on the free boundaries.

    It takes every problem. Pass one to `solve` only to change its settings.

    Args:
        resolution: Multiplies the number of panels, and of places for free boundaries.
        tolerance: The relative error to aim for; by default 1e-10, and 1e-5 in float32.
        max_steps: The most ascent steps, over all grids.

    Example:
        >>> solution = rq.solve(problem, rq.ProjectedGradient())
        >>> print(solution.residual < 1e-10)
        True
    """

    resolution: float = eqx.field(static=True, default=1.0)
    tolerance: float | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=2000)

    def __check_init__(self) -> None:
        tolerance = DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
        for name, value, kind, low, high in (
            ("resolution", self.resolution, Real, 0.125, 4096),
            ("tolerance", tolerance, Real, 1e-15, 1e-2),
            ("max_steps", self.max_steps, Integral, 1, 10**9),
        ):
            if not (isinstance(value, kind) and low <= value <= high):  # pyright: ignore
                number = "a whole number" if kind is Integral else "a number"
                raise ValueError(
                    f"ProjectedGradient: {name} must be {number} from {low:g} to {high:g}, "
                    f"got {value!r}"
                )

    def search(self, problem: Problem, log_multiplier: Scalar | None) -> tuple[Any, Array]:
        if has_splits(problem):
            return split_optimum.search(self, problem, log_multiplier)
        stated = QuantileProblem.of(problem)
        plan, has_budget = self._plan(stated), log_multiplier is None
        infeasible, jumps = screen(stated, has_budget)
        infinite = stated.objective.is_infinite()
        found = fused(refine, stated, log_multiplier, plan, jumps, infeasible)
        if has_budget:
            infeasible |= found.budget.surplus < -_TOLERANCES_SHORT * plan.tolerance * stated.x
        converged = found.optimum.error <= plan.acceptable_error
        # The error is a maximum, and on a long vector XLA's maximum passes over NaN.
        converged &= ~jnp.isnan(found.optimum.q.sum() + found.budget.surplus)
        if plan.adaptive:
            converged &= found.discretisation <= plan.acceptable_error
        infinite |= _TRUNCATION_SAFETY * found.truncation > plan.acceptable_error
        status = jnp.where(converged, Status.SUCCESS.value, Status.NOT_CONVERGED.value)
        status = jnp.where(infinite, Status.HEAVY_TAILS.value, status)
        return found, jnp.where(infeasible, Status.INFEASIBLE.value, status)

    def finish(self, problem: Problem, log_multiplier: Scalar | None, found: Any) -> Outcome:
        if has_splits(problem):
            return split_optimum.finish(self, problem, log_multiplier, found)
        stated = QuantileProblem.of(problem)
        rule, best = self._plan(stated).rule, found.optimum
        optimum = differentiable_optimum((stated, log_multiplier), found=found, rule=rule)
        layout = optimum.layout(found)
        grid = layout.grid(stated, rule)
        values = stated.objective.integrate(grid.data.integrand, grid.z, optimum.q, grid.log_mass)
        cost = dot(grid.price, optimum.q)
        error = best.error**2 + found.truncation + found.discretisation
        corner = jnp.asarray(NO_CORNER)
        if log_multiplier is None:
            corner = jnp.where(found.budget.exhausted, BUDGET_EXHAUSTED, NO_CORNER)
            corner = jnp.where(found.budget.ample, BUDGET_AMPLE, corner)
            overspent = jnp.abs(cost - stated.x) / (stated.x + jnp.finfo(cost.dtype).tiny)
            error += jnp.where(corner == NO_CORNER, overspent, 0)
        log_multiplier = true_log_multiplier(stated, optimum.log_multiplier, corner)
        prices = shadow_prices(stated, grid, best, optimum, log_multiplier)
        units = [each.shadow_price_unit(problem.market) for each in problem.constraints]
        q, finite_log_multiplier, average_multipliers, _ = optimum
        curve = GridCurve(
            layout.edges(), q, finite_log_multiplier, average_multipliers, best.active, corner, rule
        )
        return Outcome(
            curve=curve,
            **values._asdict(),
            log_multiplier=log_multiplier,
            shadow_prices=prices * jnp.array(units, prices.dtype),
            cost=cost,
            residual=jax.lax.stop_gradient(error),
            steps=best.steps,
        )

    def _plan(self, problem: QuantileProblem) -> Plan:
        return plan_for(problem, self.resolution, self.tolerance, self.max_steps)
