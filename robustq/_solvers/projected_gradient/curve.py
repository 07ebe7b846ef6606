"""The optimal quantile between the nodes: the free curve, clipped to what its neighbours allow.

The free curve is the paper's 𝔖(λ Qρ(1-p), p) of (3.17): the q at which V_x is λ times the price.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.problem import Problem
from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._numerics.roots import bracketed_newton, with_implicit_derivative
from ..._xla.vectors import combine, take
from ..failure import constant
from ..grid import Grid, build, pieces_of
from ..quantile_problem import Coefficients, PerAverage, QuantileProblem, Scalar, Vector
from ..solution import AbstractCurve
from .blocks import after_newton_step
from .lagrangian import net_price

# The values of `GridCurve.corner`.
BUDGET_EXHAUSTED, NO_CORNER, BUDGET_AMPLE = -1, 0, 1

# An infinite score stands for one this far beyond the last at which a probability is not zero.
_BEYOND_FARTHEST = 3
# Unused edges wait at the top of the grid, as panels of no width. This is below them.
_BELOW_THE_TOP = 1e-4
# The distance in z over which a slope is measured: well above rounding, and within a panel.
_SLOPE_BASE = 1e-2


class GridCurve(AbstractCurve):
    """An optimum on a grid, continued to every score."""

    edges: Float[Array, " edges"]
    q: Vector
    log_multiplier: Scalar
    average_multipliers: PerAverage
    active: Bool[Array, " n"]
    corner: Int[Array, ""]  # Whether the floor takes the whole budget, or the cap leaves some.
    rule: Quadrature = eqx.field(static=True)
    _problem: QuantileProblem | None = None

    def completed(self, problem: Problem) -> "GridCurve":
        return dataclasses.replace(self, _problem=QuantileProblem.of(problem))

    @property
    def problem(self) -> QuantileProblem:
        assert self._problem is not None
        return self._problem

    def knots(self) -> Float[Array, " knots"]:
        return self._grid().edges

    def wealth(self, z: Vector) -> Vector:
        return self._wealth(self._grid(), z)[0]

    def slack(self, z: Vector) -> Vector:
        """G = H - λη of (3.18) and (3.19): the integral of price less marginal value above z."""
        grid, q = self._grid(), self.q
        z = jnp.clip(z, grid.edges[0], grid.edges[-1])
        panel = self._panel(grid, z)
        # The rest of z's own panel takes a quadrature of its own; z itself is its first point.
        nodes, weights = (row[None] for row in Quadrature(max(self.rule.order, 3)).table(z.dtype))
        width = (grid.edges[panel + 1] - z)[:, None]
        points = jnp.concatenate([z[:, None], z[:, None] + nodes * width], axis=1)
        wealth, data = self._wealth(grid, points.ravel())
        log_density = normal.log_density(points.ravel())
        price = jnp.exp(log_density + data.log_kernel)
        price -= combine(self.average_multipliers, data.average_weights) * jnp.exp(log_density)
        loss = price - self._marginal_value(data, wealth, log_density)
        in_panel = jnp.sum(weights * width * loss.reshape(points.shape)[:, 1:], axis=1)

        losses = net_price(grid, self.average_multipliers)
        losses -= self._marginal_value(grid.data, q, grid.log_mass)
        above = jnp.append(jax.lax.cumsum(losses, reverse=True), 0)
        # G starts from zero at a flat's end, unless a bound that lies ahead holds the flat.
        wealth, floor = (a.reshape(points.shape)[:, 0] for a in (wealth, data.floor))
        first, stop = (jnp.searchsorted(q, wealth, side=side) for side in ("left", "right"))
        bound_ahead = (wealth >= self.problem.cap) | (wealth <= grid.floor[stop - 1])
        zero_at = jnp.where((wealth > floor) & bound_ahead, first, stop)
        slack = in_panel + above[(panel + 1) * self.rule.size] - above[zero_at]
        multiplier = jnp.exp(true_log_multiplier(self.problem, self.log_multiplier, self.corner))
        # A free node on the flat's end may have its very level, so any node of that level serves.
        active_below = jnp.pad(jnp.cumsum(self.active, dtype=jnp.int32), (1, 0))
        on_flat = active_below[stop] > active_below[first]
        return jnp.where(on_flat & (slack > 0), multiplier * slack, 0)

    def _marginal_value(self, data: Coefficients, q: Vector, log_mass: Vector) -> Vector:
        return jnp.exp(log_mass + data.integrand.log_marginal(q)[0] - self.log_multiplier)

    def _grid(self) -> Grid:
        return build(self.problem, self.rule, self.edges)

    def _panel(self, grid: Grid, z: Vector) -> Array:
        """The panel that z lies in, the upper one on an edge, and never one of no width."""
        inside = jnp.clip(z, grid.edges[0], grid.edges[-1] - _BELOW_THE_TOP)
        return jnp.searchsorted(grid.edges, inside, side="right") - 1

    def _wealth(self, grid: Grid, z: Vector) -> tuple[Vector, Coefficients]:
        problem = self.problem
        at_cap = ((z == jnp.inf) & _has_free_states(problem)) | (self.corner == BUDGET_AMPLE)
        reach = normal.farthest_score(z.dtype) + _BEYOND_FARTHEST
        z = jnp.where(jnp.isinf(z), jnp.where(z > 0, reach, -reach).astype(z.dtype), z)
        panel = self._panel(grid, z)
        data = problem.at(z, pieces_of(grid.pieces, panel))
        low, high = self._allowed(grid, z, panel, data.floor)
        wealth = jnp.where(at_cap, problem.cap, self._free_curve(data, low, high))
        least = data.floor if problem.max_growth is None else low
        wealth = jnp.where(self.corner == BUDGET_EXHAUSTED, least, wealth)
        if problem.cash_only is not None:
            wealth = jnp.where(problem.cash_only, self.q[0], wealth)
        return wealth, data

    def _allowed(self, grid: Grid, z: Vector, panel: Array, floor: Vector) -> tuple[Vector, Vector]:
        """The least and the most that Q can be at `z`, given the nodes on either side."""
        q, size, cap = self.q, self.rule.size, self.problem.cap
        passed = jnp.sum(grid.z.reshape(-1, size)[panel] <= z[:, None], axis=1, dtype=panel.dtype)
        after = panel * size + passed
        left, right = jnp.maximum(after - 1, 0), jnp.minimum(after, q.size - 1)
        is_lowest = (passed == 0) & (grid.edges[panel] == grid.edges[0])
        is_highest = (passed == size) & (grid.edges[panel + 1] == grid.edges[-1])
        low = jnp.where(is_lowest | (take(q, left) < floor), floor, take(q, left))
        high = jnp.where(is_highest, cap, take(q, right))
        if (max_growth := self.problem.max_growth) is not None:
            largest = 0.5 * jnp.log(jnp.finfo(z.dtype).max)  # So that the product stays finite.
            up_from_left, down_from_right = (
                take(q, node) * jnp.exp(jnp.minimum(max_growth * (z - take(grid.z, node)), largest))
                for node in (left, right)
            )
            low = jnp.where(~is_highest & (down_from_right > low), down_from_right, low)
            high = jnp.where(~is_lowest & (up_from_left < high), up_from_left, high)
            # Below the grid the free curve may fall too fast, so Q goes on as it left the grid.
            inner = jnp.searchsorted(grid.z, grid.z[0] + _SLOPE_BASE)
            lowest, inside = (
                jnp.maximum(each, jnp.finfo(z.dtype).tiny) for each in (q[0], q[inner])
            )
            slope = jnp.log(inside / lowest) / (grid.z[inner] - grid.z[0])
            continued = q[0] * jnp.exp(slope * jnp.minimum(z - grid.z[0], 0))
            low = jnp.where(is_lowest & (continued > low), continued, low)
            high = jnp.where(is_lowest, low, high)
        return low, jnp.where(high < low, low, high)

    def _free_curve(self, data: Coefficients, low: Vector, high: Vector) -> Vector:
        """The q with V_x(q) = λ · net price, clipped to [low, high]."""
        paid = combine(self.average_multipliers, data.average_weights)
        paid *= jnp.exp(-jnp.where(paid > 0, data.log_kernel, 0))  # As a share of the price.
        has_price = paid < 1  # Else wealth is worth having whatever its marginal utility.
        goal = self.log_multiplier + data.log_kernel + jnp.log(jnp.where(has_price, 1 - paid, 1))
        integrand, fixed_goal, bottom, top = constant((data.integrand, goal, low, high))
        # Newton's step squares the residual, which is then below rounding.
        close = jnp.finfo(low.dtype).eps ** 0.6

        def propose(q: Vector) -> tuple[Array, Vector, Array]:
            log_marginal, aversion = integrand.log_marginal(q)
            residual = log_marginal - fixed_goal
            following = after_newton_step(q, residual, 1 / aversion, integrand.pole)[0]
            following = jnp.clip(following, bottom, top)
            return residual > 0, following, ~(jnp.abs(following - q) * aversion > close)

        root = bracketed_newton(propose, bottom)
        free = with_implicit_derivative(lambda q: data.integrand.log_marginal(q)[0] - goal, root)
        return jnp.where((root >= top) | ~has_price, high, jnp.where(root <= bottom, low, free))


def true_log_multiplier(
    problem: QuantileProblem, log_multiplier: Scalar, corner: Int[Array, ""]
) -> Scalar:
    """log λ itself, for which a finite number stands in on the grid at a `corner`."""
    infinite = (corner == BUDGET_EXHAUSTED) & _has_free_states(problem)
    if problem.max_growth is not None:  # Those states cannot be bought alone.
        infinite = jnp.asarray(False)
    return jnp.where(corner == BUDGET_AMPLE, -jnp.inf, jnp.where(infinite, jnp.inf, log_multiplier))


def _has_free_states(problem: QuantileProblem) -> Bool[Array, ""]:
    """Whether the best states cost next to nothing, so that any budget buys wealth there."""
    return problem.kernel.quantile(jnp.zeros_like(problem.x)) <= 0
