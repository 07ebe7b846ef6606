"""The default solver."""

import math
from numbers import Integral, Real

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.problem import Problem
from ..._numerics.projection import block_sum
from ..._numerics.quadrature import Quadrature
from ..._xla.fusion import fused
from ..cheapest import screen
from ..solution import AbstractSolver, Outcome
from ..status import Status
from ..terms import Scalar, Terms
from .ascent import net_price
from .curve import GridCurve, reported
from .derivatives import Optimum, attach
from .grid import Grid
from .passes import Pass, Plan, refine

MAX_NODES = 50_000_000


class ProjectedGradient(AbstractSolver):
    """Preconditioned projected gradient ascent on a grid that has edges on the free boundaries.

    Attributes:
        resolution: Multiplies the number of panels, and of places for free boundaries.
        tolerance: The relative error to aim for; by default 1e-10, and 1e-5 in float32.
        max_steps: The most ascent steps, over all grids.
    """

    resolution: float = eqx.field(static=True, default=1.0)
    tolerance: float | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=2000)

    def __check_init__(self) -> None:
        tolerance = 1e-10 if self.tolerance is None else self.tolerance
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

    def _plan(self, terms: Terms) -> Plan:
        """Few panels of high order for smooth data; for a large sample its atoms make the grid."""
        breaks = sum(scores.size for scores in terms.breaks() if scores is not None)
        ends = 1e-12 if breaks else 0.0
        if breaks <= 128:
            spare = 6 + 2 * sum(terms.rising_floors) + 2 * len(terms.caps)
            rule, panels, cuts = (
                Quadrature(8, ends),
                16,
                2 * breaks + spare * math.ceil(self.resolution**0.5),
            )
        elif breaks <= 20_000:
            rule, panels, cuts = Quadrature(3, ends), 512, min(2 * breaks, 1024)
        else:
            rule, panels, cuts = Quadrature(1, 1 / 3), 16_384, 0  # Simpson's rule.
        panels = round(panels * self.resolution)
        nodes = (panels + cuts + breaks) * rule.size
        if nodes > MAX_NODES:
            raise ValueError(
                f"the grid would have {nodes:,} nodes, and the limit is {MAX_NODES:,}; "
                f"lower the solver's resolution, or thin the sample"
            )
        single = terms.x.dtype != jnp.float64
        tolerance = max(self.tolerance or 1e-10, 1e-5 if single else 0)
        return Plan(rule, panels, cuts, tolerance, self.max_steps, 24 if rule.order == 8 else 2)

    def search(self, problem: Problem, log_multiplier: Scalar | None) -> tuple[Pass, Array]:
        terms = Terms.of(problem)
        plan = self._plan(terms)
        infeasible, hints = screen(terms, budgeted=log_multiplier is None)
        found = fused(refine, terms, log_multiplier, plan, hints, infeasible)
        if log_multiplier is None:
            infeasible |= found.budget.surplus < -10 * plan.tolerance * terms.x
        # The estimates are cautious: a result is refused only when they are far above the aim.
        acceptable = plan.tolerance**0.5
        converged = (found.optimum.error <= acceptable) & (
            (found.discretisation <= acceptable) | (plan.rule.order < 8)
        )
        status = jnp.where(converged, Status.SUCCESS.value, Status.NOT_CONVERGED.value)
        status = jnp.where(found.truncation > 0.01 * acceptable, Status.HEAVY_TAILS.value, status)
        return found, jnp.where(infeasible, Status.INFEASIBLE.value, status)

    def finish(self, problem: Problem, log_multiplier: Scalar | None, found: Pass) -> Outcome:
        terms = Terms.of(problem)
        rule, best = self._plan(terms).rule, found.optimum
        optimum = attach((terms, log_multiplier), found=found, rule=rule)
        layout = optimum.layout(found)
        grid = layout.grid(terms, rule)
        # Not `stack`: XLA would move the claim's arithmetic into its loop, which is scalar.
        first = jnp.array([[True], [False]])
        wealth = optimum.q[None] + jnp.where(first, grid.states.worst[None], grid.states.best[None])
        log_mass = grid.log_mass - jax.lax.stop_gradient(jnp.log(jnp.exp(grid.log_mass).sum()))
        cases, value, equivalent = terms.utility.expectation(wealth, log_mass, terms.alpha)
        budgeted = log_multiplier is None
        corner = int(budgeted) * jnp.where(
            found.budget.ample, 1, -found.budget.exhausted.astype(int)
        )
        log_multiplier = reported(terms, optimum.log_multiplier, corner)
        cost = grid.price @ optimum.q
        overspent = jnp.abs(cost - terms.x) / (terms.x + jnp.finfo(cost.dtype).tiny)
        residual = best.error**2 + found.truncation + found.discretisation
        residual += jnp.where(budgeted & (corner == 0), overspent, 0)
        q, stand_in, subsidies, _ = optimum
        curve = GridCurve(layout.edges(), q, stand_in, subsidies, best.held, corner, rule)
        return Outcome(
            curve=curve,
            value=value,
            worst_case=cases[0],
            best_case=cases[1],
            certainty_equivalent=equivalent,
            log_multiplier=log_multiplier,
            shadow_prices=_shadow_prices(terms, grid, found, optimum, log_multiplier),
            cost=cost,
            residual=jax.lax.stop_gradient(residual),
            steps=best.steps,
        )


def _shadow_prices(
    terms: Terms, grid: Grid, found: Pass, optimum: Optimum, log_multiplier: Scalar
) -> Float[Array, " constraints"]:
    """A bound's price is what the blocks that it holds would give up to leave it."""
    if not terms.places:
        return jnp.zeros(0, grid.z.dtype)
    q, last, states = optimum.q, found.optimum.last, grid.states
    ample, infinite = log_multiplier == -jnp.inf, log_multiplier == jnp.inf
    gain = jnp.exp(grid.log_mass + states.marginal(q)[0] - optimum.log_multiplier)
    loss = jnp.where(ample, 0, net_price(grid, optimum.subsidies)) - gain
    pinned = found.optimum.give == 0
    # A flat that only touches a rising floor with a weightless node is not held by it.
    at_cap = pinned & (q >= terms.cap) & (block_sum(loss, last) < 0)
    holder = jnp.where(pinned & ~at_cap, jnp.argmax(states.floors, axis=0)[last], 0)
    prices = [jnp.sum(jnp.where(holder == row, loss, 0)) for row in range(1, len(states.floors))]
    if terms.caps:
        lowest = jnp.argmin(jnp.stack(terms.caps))
        prices += [
            jnp.sum(jnp.where(at_cap & (lowest == i), -loss, 0)) for i in range(len(terms.caps))
        ]
    relative = jnp.stack([*prices, *optimum.subsidies])[jnp.array(terms.places)]
    binds = relative > 0
    scaled = jnp.exp(jnp.log(jnp.where(binds, relative, 1)) + optimum.log_multiplier)
    return jnp.where(binds, jnp.where(infinite, jnp.inf, scaled), 0)
