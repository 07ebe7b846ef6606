"""The optimal quantile between the nodes: the free curve, clipped to its neighbours."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.problem import Problem
from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._numerics.roots import bracketed_newton, divide_by_slope
from ..failure import constant
from ..solution import AbstractCurve
from ..terms import Scalar, States, Terms, Vector, moved
from .ascent import net_price
from .grid import Grid, build, pieces_of


class GridCurve(AbstractCurve):
    """An optimum on a grid, continued to every score."""

    edges: Float[Array, " edges"]
    q: Vector
    log_multiplier: Scalar
    subsidies: Float[Array, " averages"]
    held: Bool[Array, " n"]
    corner: Int[Array, ""]  # -1 if the floor takes the whole budget, 1 if the cap leaves some.
    rule: Quadrature = eqx.field(static=True)
    _terms: Terms | None = None

    def completed(self, problem: Problem) -> "GridCurve":
        return dataclasses.replace(self, _terms=Terms.of(problem))

    @property
    def terms(self) -> Terms:
        assert self._terms is not None
        return self._terms

    def knots(self) -> Float[Array, " knots"]:
        return self._grid().edges

    def wealth(self, z: Vector) -> Vector:
        return self._wealth(self._grid(), z)[0]

    def slack(self, z: Vector) -> Vector:
        grid, q, size = self._grid(), self.q, self.rule.size
        z = jnp.clip(z, grid.edges[0], grid.edges[-1])
        panel = self._panel(grid, z)
        nodes, weights = (row[None] for row in Quadrature(max(self.rule.order, 3)).table(z.dtype))
        width = (grid.edges[panel + 1] - z)[:, None]
        points = jnp.concatenate([z[:, None], z[:, None] + nodes * width], axis=1)
        wealth, states = self._wealth(grid, points.ravel())
        density = normal.log_density(points.ravel())
        price = jnp.exp(density + states.log_price)
        price -= self.subsidies @ states.weights * jnp.exp(density)
        loss = price - self._gain(states, wealth, density)
        partial = jnp.sum(weights * width * loss.reshape(points.shape)[:, 1:], axis=1)

        losses = net_price(grid, self.subsidies) - self._gain(grid.states, q, grid.log_mass)
        above = jnp.append(jax.lax.cumsum(losses, reverse=True), 0)
        # G starts from zero at a flat's end, unless a bound that lies ahead holds the flat.
        wealth, floor = (a.reshape(points.shape)[:, 0] for a in (wealth, states.floor))
        first, stop = (jnp.searchsorted(q, wealth, side=side) for side in ("left", "right"))
        from_start = (wealth > floor) & (
            (wealth >= self.terms.cap) | (wealth <= grid.states.floor[stop - 1])
        )
        slack = partial + above[(panel + 1) * size] - above[jnp.where(from_start, first, stop)]
        multiplier = jnp.exp(reported(self.terms, self.log_multiplier, self.corner))
        return jnp.where((stop > first) & self.held[stop - 1] & (slack > 0), multiplier * slack, 0)

    def _gain(self, states: States, q: Vector, log_mass: Vector) -> Vector:
        return jnp.exp(log_mass + states.marginal(q)[0] - self.log_multiplier)

    def _grid(self) -> Grid:
        return build(self.terms, self.rule, self.edges)

    def _panel(self, grid: Grid, z: Vector) -> Array:
        """The panel that z lies in, the upper one on an edge, and never one of no width."""
        inside = jnp.clip(z, grid.edges[0], grid.edges[-1] - 1e-4)
        return jnp.searchsorted(grid.edges, inside, side="right") - 1

    def _wealth(self, grid: Grid, z: Vector) -> tuple[Vector, States]:
        q, size = self.q, self.rule.size
        reach = normal.farthest_score(z.dtype) + 3
        endless = (z == jnp.inf) & _is_unbounded(self.terms)
        z = jnp.where(jnp.isinf(z), jnp.where(z > 0, reach, -reach).astype(z.dtype), z)
        panel = self._panel(grid, z)
        states = self.terms.at(z, pieces_of(grid.pieces, panel))
        passed = jnp.sum(grid.z.reshape(-1, size)[panel] <= z[:, None], axis=1, dtype=panel.dtype)
        after = panel * size + passed
        lowest = (passed == 0) & (grid.edges[panel] == grid.edges[0])
        highest = (passed == size) & (grid.edges[panel + 1] == grid.edges[-1])
        low = jnp.where(lowest | (q[after - 1] < states.floor), states.floor, q[after - 1])
        high = jnp.where(highest, self.terms.cap, q[jnp.minimum(after, q.size - 1)])
        wealth = _free_curve(states, self, low, jnp.where(high < low, low, high))
        wealth = jnp.where(endless | (self.corner > 0), self.terms.cap, wealth)
        return jnp.where(self.corner < 0, states.floor, wealth), states


def reported(terms: Terms, log_multiplier: Scalar, corner: Int[Array, ""]) -> Scalar:
    """log λ itself, for which a finite number stands in on the grid at a `corner`."""
    endless = (corner < 0) & _is_unbounded(terms)
    return jnp.where(corner > 0, -jnp.inf, jnp.where(endless, jnp.inf, log_multiplier))


def _is_unbounded(terms: Terms) -> Bool[Array, ""]:
    """Whether the best states cost next to nothing, so that any budget buys wealth there."""
    return terms.kernel.quantile(jnp.zeros_like(terms.x)) <= 0


def _free_curve(states: States, curve: GridCurve, low: Vector, high: Vector) -> Vector:
    """The q with V_x(q) = λ · price, clipped to [low, high]."""
    eps = jnp.finfo(low.dtype).eps
    share = 1 - curve.subsidies @ states.weights * jnp.exp(-states.log_price)
    subsidised = share <= 0
    goal = curve.log_multiplier + states.log_price + jnp.log(jnp.where(subsidised, 1, share))
    fixed, fixed_goal, bottom, top = constant((states, goal, low, high))

    def propose(q: Vector) -> tuple[Array, Vector, Array]:
        log_marginal, aversion = fixed.marginal(q)
        excess = log_marginal - fixed_goal
        following = jnp.clip(moved(q, excess / aversion, fixed.pole)[0], bottom, top)
        return excess > 0, following, ~(jnp.abs(following - q) * aversion > eps**0.6)

    root = bracketed_newton(propose, bottom)
    free = jax.lax.custom_root(
        lambda q: states.marginal(q)[0] - goal, root, lambda _, root: root, divide_by_slope
    )
    return jnp.where((root >= top) | subsidised, high, jnp.where(root <= bottom, low, free))
