"""The payoff as a piecewise polynomial in the score, and its averages over normal laws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import normal
from .._numerics.quadrature import Quadrature
from .._numerics.roots import bracketed_newton, divide_by_slope
from .._solvers.failure import constant
from .._solvers.solution import Scalar, Solution, knots, wealth_at_score

# The window of an average, in standard deviations. A payoff that grows fast pulls weight upwards.
_BELOW, _ABOVE = 9, 33
_MANY_KNOTS = 2000


class Payoff(NamedTuple):
    """Q(Φ(z)) between `edges`: on each panel a polynomial in a variable that runs from -1 to 1."""

    edges: Float[Array, " panels+1"]
    coefficients: Float[Array, "order panels"]  # The constant term first.

    @classmethod
    def of(cls, solution: Solution, spread: Scalar) -> "Payoff":
        """Interpolate `solution`, where log ρ has the standard deviation `spread`."""
        breaks = jnp.where(solution.success, knots(solution), 0)
        order, fineness = (8, 1) if breaks.size < _MANY_KNOTS else (4, 16)
        base = _base_edges(jnp.where(solution.success, spread, 1), fineness)
        edges = jnp.sort(jnp.concatenate([base, jnp.clip(breaks, base[0], base[-1])]))
        nodes = Quadrature(order).table(edges.dtype)[0]
        values = wealth_at_score(solution, edges[None, :-1] + jnp.outer(nodes, jnp.diff(edges)))
        ceiling = float(jnp.finfo(values.dtype).max) ** 0.8
        return cls.through(edges, jnp.where(solution.success, jnp.minimum(values, ceiling), 0))

    @classmethod
    def through(cls, edges: Array, values: Float[Array, "order panels"]) -> "Payoff":
        """The polynomials that take `values` at each panel's Gauss nodes."""
        nodes = np.polynomial.legendre.leggauss(len(values))[0]
        fit = np.linalg.inv(np.vander(nodes, increasing=True)).astype(values.dtype)
        # Fitting differences keeps a flat exactly flat.
        return cls(edges, jnp.matmul(fit, values - values[:1]).at[0].add(values[0]))

    def coarsened(self, spread: Scalar, deviation: float) -> "Payoff":
        """A payoff of fewer panels, if there is one, with the same averages of this width or more.

        It has the same first moments on each panel, where a normal density is nearly a polynomial.
        """
        fineness = 2 ** max(math.ceil(-math.log2(4 * deviation)), 0)
        # `_base_edges` makes 72 panels per unit of fineness, each here with 8 coefficients.
        if 2 * 8 * 72 * fineness > self.coefficients.size:
            return self
        return _projected(self, _base_edges(spread, fineness))

    def at(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The payoff at `z`, level beyond the edges."""
        z = jnp.clip(z, self.edges[0], self.edges[-1])
        panel = jnp.maximum(jnp.searchsorted(self.edges, z) - 1, 0)
        return _polynomial(self.coefficients[:, panel], self.edges[panel], self.edges[panel + 1], z)

    def covers(self, mean: Array) -> Array:
        """Whether an average about `mean` misses nothing beyond the last edge."""
        return mean <= self.edges[-1] - 6

    def average(self, mean: Scalar, deviation: Scalar) -> tuple[Scalar, Scalar]:
        """E Q(mean + deviation · N) and its slope in `mean`, taken from the density.

        Panels are cut further into cells that resolve the density, however narrow it is. Every
        piece starts on a panel's edge or on a cell's, so the two need not be sorted together.
        """
        nodes, weights = (
            row[:, None] for row in Quadrature(len(self.coefficients)).table(mean.dtype)
        )
        cell = 1.5 if len(nodes) == 8 else 0.125
        first, last = -round(_BELOW / cell), round(_ABOVE / cell)
        # Positions are counted in cells from `origin`. Cells stay put in a derivative.
        origin, unit = constant((mean, cell * deviation))
        places = (self.edges - origin) / unit
        lines = np.arange(first, last, dtype=mean.dtype)
        own = jnp.arange(self.edges.size - 1, dtype=jnp.int32)
        crossed = jnp.searchsorted(places, lines) - 1
        panel = jnp.concatenate([own, jnp.clip(crossed, 0, own.size - 1)])
        start = jnp.concatenate([places[:-1], lines])
        line, edge = jnp.floor(start) + 1, places[panel + 1]
        counts = (start >= first) & (start < last)
        counts &= jnp.concatenate([own >= 0, (crossed >= 0) & (crossed < own.size)])
        width = jnp.where(counts, jnp.where(edge < line, edge, line) - start, 0)

        points = start[None] + nodes * width[None]
        values = _polynomial(
            self.coefficients[:, None, panel], places[panel][None], edge[None], points
        )
        n = (origin - mean + unit * points) / deviation
        mass = weights * (width * unit / deviation)[None] * jnp.exp(normal.log_density(n))
        # Taking off the central value spares the slope a cancellation near maturity.
        centre = jax.lax.stop_gradient(self.at(mean))
        terms = mass * (values - centre)
        return centre + terms.sum(), jnp.sum(terms * n) / deviation

    def slope_at_level(self, level: Scalar, deviation: Scalar) -> Scalar:
        """The slope of `average` where it equals `level`; zero if it never does."""
        fixed, goal, width = constant((self, level, deviation))
        middles, low, high = fixed.coefficients[0], fixed.edges[0], fixed.edges[-1]
        eps = float(jnp.finfo(level.dtype).eps)
        reached = (goal > middles[0] * (1 + 8 * eps)) & (goal < middles[-1] * (1 - 8 * eps))

        def propose(mean: Scalar) -> tuple[Array, Scalar, Array]:
            value, slope = fixed.average(mean, width)
            # In logarithms, Newton's method is quick on exponential growth and on normal tails.
            tiny = jnp.finfo(value.dtype).tiny
            surplus = jnp.maximum(value - middles[0], tiny)
            step = jnp.log((goal - middles[0]) / surplus) * surplus / jnp.maximum(slope, tiny)
            close = jnp.abs(step) <= math.sqrt(eps) * width
            equal = ~reached | (jnp.abs(value - goal) <= 4 * eps * goal)
            limit = 2 + jnp.abs(mean)
            step = jnp.where(step == 0, jnp.sign(goal - value), jnp.clip(step, -limit, limit))
            following = jnp.where(equal, mean, jnp.clip(mean + step, low, high))
            return value < goal, following, equal | (close & (surplus > tiny))

        root = bracketed_newton(propose, fixed.edges[jnp.searchsorted(middles, goal)])
        mean = jax.lax.custom_root(
            lambda mean: self.average(mean, deviation)[0] - level,
            jnp.where(reached, root, 0),
            lambda _, root: root,
            divide_by_slope,
        )
        return jnp.where(reached, self.average(mean, deviation)[1], 0)


@jax.jit
def _projected(payoff: Payoff, edges: Float[Array, " panels+1"]) -> Payoff:
    """The least-squares fit to `payoff` by polynomials between `edges`."""
    nodes, weights = Quadrature(8).table(edges.dtype)
    cuts = jnp.sort(jnp.concatenate([edges, jnp.clip(payoff.edges, edges[0], edges[-1])]))
    panel = jnp.minimum(jnp.searchsorted(edges, cuts[:-1], side="right") - 1, edges.size - 2)
    z, width = cuts[None, :-1] + jnp.outer(nodes, jnp.diff(cuts)), jnp.diff(edges)[panel]
    terms = jnp.outer(weights, jnp.diff(cuts) / width) * payoff.at(z)
    # The polynomials that are 1 at one Gauss node and 0 at the others are orthogonal.
    basis = Payoff.through(edges, jnp.eye(8, dtype=edges.dtype)).coefficients
    left, right = edges[panel][None, None], edges[panel + 1][None, None]
    shapes = _polynomial(basis[:, :, None, None], left, right, z[None])
    moments = jax.ops.segment_sum(jnp.sum(shapes * terms[None], axis=1).T, panel, edges.size - 1)
    return Payoff.through(edges, moments.T / weights[:, None])


def _polynomial(coefficients: Array, left: Array, right: Array, z: Array) -> Array:
    wide = right > left
    u = jnp.where(wide, 2 * (z - left), 0) / jnp.where(wide, right - left, 1) - 1
    # Outside its panel a value has no weight, but it must not overflow.
    u = jnp.where(jnp.abs(u) <= 2, u, 0)
    value = coefficients[-1]
    for power in reversed(range(len(coefficients) - 1)):
        value = value * u + coefficients[power]
    return value


def _base_edges(spread: Scalar, fineness: int) -> Float[Array, " edges"]:
    """Even edges where the probability lies, and ever wider ones out to extreme values of ρ."""
    far, dtype = normal.farthest_score(spread.dtype), spread.dtype
    inner = min(12.0, far - 3)
    reach = jnp.maximum(far + 3, 0.8 * far / jnp.maximum(jax.lax.stop_gradient(spread), 1e-3))
    growth = np.linspace(0, 1, 16 * fineness + 1, dtype=dtype)[1:]
    outer = inner * (reach / inner) ** growth
    even = np.linspace(-inner, inner, round(4 * inner * fineness) + 1, dtype=dtype)
    return jnp.concatenate([-outer[::-2], even, outer])
