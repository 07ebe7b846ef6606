"""The payoff as a piecewise polynomial in the score, and its averages over normal laws.

Wealth before the horizon is such an average, discounted, and the holdings follow from its slope.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics import normal
from .._numerics.quadrature import Quadrature
from .._numerics.roots import bracketed_newton, divide_by_slope
from .concrete import constant, library_of
from .score import Scalar

# The window of an average, in standard deviations. The density is 1e-18 at its lower end. A payoff
# that grows fast pulls the weight upwards, so the upper end is where the density underflows.
_WINDOW = (-9, 36)
# For each number of Gauss nodes, the standard deviations over which they integrate the density to
# about 1e-11.
_CELL_WIDTHS = {8: 1.5, 4: 0.125}
# An average of a constant misses it by no more than this many roundings.
_ROUNDINGS = 16
# The share of an average that may lie beyond the last edge, below the error of interpolation.
_NEGLIGIBLE = 1e-8


class NormalMean(NamedTuple):
    """E Q(mean + deviation · N) for a standard normal N, and its slope in the mean."""

    level: Scalar
    slope: Scalar


class Payoff(NamedTuple):
    """Q(Φ(z)) on the panels between `edges`, some of which may have no width.

    On each panel Q, or else log Q, is a polynomial in a variable that runs from -1 to 1. So flats,
    straight lines and exponentials are all exact, however wide the panel.
    """

    edges: Float[Array, " panels+1"]
    coefficients: Float[Array, "order panels"]  # The constant term first.
    in_logs: Bool[Array, " panels"]
    jumps: Float[Array, " panels+1"]  # Of Q, at each edge.
    extremes: Float[Array, "2"]  # Q at the first edge and at the last.
    outer_rises: Float[Array, "2"]  # Over the outer half of each side; 0 if Q has levelled off.

    @classmethod
    def of(cls, edges: Array, coefficients: Array, in_logs: Array) -> "Payoff":
        """The payoff that the polynomials make."""
        xp, nothing = library_of(edges), np.zeros(2, edges.dtype)
        payoff = cls(edges, coefficients, in_logs, edges, nothing, nothing)  # pyright: ignore
        lefts, rights = payoff._at_ends()
        within = (edges > edges[0]) & (edges < edges[-1])
        ends = xp.stack([edges[0], edges[-1]])
        extremes, halfway = payoff.at(xp.stack([ends, ends / 2]))
        return payoff._replace(
            jumps=xp.where(within, xp.pad(lefts[1:] - rights[:-1], 1), 0),
            extremes=extremes,
            outer_rises=xp.abs(extremes - halfway),
        )

    @property
    def order(self) -> int:
        """The number of coefficients of each polynomial."""
        return len(self.coefficients)

    def at(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The payoff at `z`, level beyond the edges."""
        z, panel = self._locate(z)
        left, right = self.edges[panel], self.edges[panel + 1]
        return self._on_panels(panel, 2 * (z - left) / (right - left) - 1)[0]

    def average(self, mean: Scalar, deviation: Scalar) -> NormalMean:
        """The average about `mean`, of the part of the payoff that lies between the edges.

        Its slope is the average of dQ/dz, plus each jump times the density there. Both averages
        have the same positive weights, so a bound on (dQ/dz) / Q holds for slope / level too.
        """
        xp, cell_width = library_of(mean), _CELL_WIDTHS[self.order]
        mean = xp.where(mean < self.edges[0], self.edges[0], mean)
        mean = xp.where(mean > self.edges[-1], self.edges[-1], mean)
        # Places are counted in cells from `origin`. The cells stay put in a derivative.
        origin, unit = constant((mean, cell_width * deviation))
        edges = (self.edges - origin) / unit
        panel, start, width = _overlaps(edges, *(round(end / cell_width) for end in _WINDOW))
        nodes, weights = _gauss_rule(self.order, mean.dtype)
        offsets = nodes * width[None]

        # The variable u of each polynomial moves by `rate` per cell.
        left, right = edges[panel], edges[panel + 1]
        rate = xp.where(width > 0, 2 / xp.where(width > 0, right - left, 1), 0)[None]
        u = ((start - left)[None] + offsets) * rate - 1
        values, rises = self._on_panels(panel[None], u)
        density = _density(origin - mean + unit * (start[None] + offsets), deviation)
        mass = weights * (width * unit)[None] * density
        slope = xp.sum(mass * rate * rises) / unit
        slope += xp.sum(self.jumps * _density(self.edges - mean, deviation))
        # Q never falls, so a negative slope is rounding.
        return NormalMean(
            xp.sum(mass * values) / mass.sum(), xp.where(slope < 0, 0, slope) / mass.sum()
        )

    def covers(self, mean: Scalar, deviation: Scalar, level: Scalar) -> Bool[Array, ""]:
        """Whether the average `level` about `mean` misses nothing by stopping at the edges."""
        xp = library_of(mean)
        distances = xp.maximum(xp.stack([mean - self.edges[0], self.edges[-1] - mean]), 0)
        beyond = self.outer_rises * deviation * _density(distances, deviation)
        return xp.all(beyond <= _NEGLIGIBLE * level)

    def slope_at_level(self, level: Scalar, deviation: Scalar) -> Scalar:
        """The slope of the average where that equals `level`.

        Past the ends of the payoff, the outermost panel goes on as a line or an exponential. The
        slope is therefore zero below a floor and above a cap.
        """
        payoff, goal, width = constant((self, level, deviation))
        root = payoff._mean_at_level(goal, width)
        implicit = jax.lax.custom_root(
            lambda mean: self.average(mean, deviation).level - level,
            root,
            lambda _, root: root,
            divide_by_slope,
        )
        at_end = (root <= payoff.edges[0]) | (root >= payoff.edges[-1])
        found = self.average(jnp.where(at_end, root, implicit), deviation)
        exponential = at_end & self.in_logs[payoff._locate(root)[1]]
        scale = jnp.where(exponential, level, 1)
        return jnp.where(level > 0, found.slope / jnp.where(exponential, found.level, 1) * scale, 0)

    def _mean_at_level(self, goal: Scalar, deviation: Scalar) -> Scalar:
        """The mean whose average is `goal`, or the nearer end of the payoff if there is none."""
        limits, low, high = jnp.finfo(goal.dtype), self.edges[0], self.edges[-1]
        rounding = _ROUNDINGS * limits.eps * jnp.abs(goal)
        lowest, highest = self.extremes
        below, above = goal <= lowest + rounding, goal >= highest - rounding

        def propose(mean: Scalar) -> tuple[Array, Scalar, Array]:
            level, slope = self.average(mean, deviation)
            # In logarithms, Newton's method is quick on exponential growth and on normal tails.
            surplus = jnp.maximum(level - lowest, limits.tiny)
            growth_rate = jnp.maximum(slope, limits.tiny) / surplus
            newton = (jnp.log(goal - lowest) - jnp.log(surplus)) / growth_rate
            # On a flat that step is useless. One that doubles the distance finds a bracket.
            longest = 2 + jnp.abs(mean)
            usable = (slope > 0) & (level > lowest) & (jnp.abs(newton) < longest)
            step = jnp.where(usable, newton, jnp.sign(goal - level) * longest)
            following = jnp.clip(mean + step, low, high)
            met = below | above | (jnp.abs(level - goal) <= rounding) | (following == mean)
            converged = jnp.abs(step) <= math.sqrt(limits.eps) * deviation
            return level < goal, jnp.where(met, mean, following), met | converged

        # Start on the first panel that reaches the goal, which may be a flat at that very level.
        reaches = (self._at_ends()[1] >= goal - rounding) & (jnp.diff(self.edges) > 0)
        panel = jnp.argmax(reaches)
        root = bracketed_newton(propose, (self.edges[panel] + self.edges[panel + 1]) / 2)
        return jnp.where(below, low, jnp.where(above, high, root))

    def _locate(self, z: Float[Array, "*shape"]) -> tuple[Array, Int[Array, "*shape"]]:
        """`z` brought within the edges, and the panel of some width that holds it."""
        xp = library_of(z)
        z = xp.clip(z, self.edges[0], self.edges[-1])
        first = xp.sum(self.edges == self.edges[0], dtype=np.int32)
        return z, xp.maximum(xp.searchsorted(self.edges, z), first) - 1

    def _on_panels(self, panel: Int[Array, "*shape"], u: Array) -> tuple[Array, Array]:
        """Q and dQ/du at the place u, from -1 to 1, on each `panel`."""
        xp = library_of(u)
        *lower, value = self.coefficients[:, panel]
        derivative = xp.zeros_like(u)
        for coefficient in reversed(lower):  # Horner's rule.
            value, derivative = value * u + coefficient, derivative * u + value
        in_logs = self.in_logs[panel]
        factor = xp.exp(xp.where(in_logs, value, 0))
        return xp.where(in_logs, factor, value), factor * derivative

    def _at_ends(self) -> Float[Array, "2 panels"]:
        """Q at the left and at the right end of each panel."""
        xp = library_of(self.edges)
        powers = np.vander([-1, 1], self.order, increasing=True).astype(self.edges.dtype)
        values = xp.sum(powers[:, :, None] * self.coefficients[None], axis=1)
        in_logs = self.in_logs[None]
        return xp.where(in_logs, xp.exp(xp.where(in_logs, values, 0)), values)


@functools.cache
def _gauss_rule(order: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], as columns."""
    nodes, weights = Quadrature(order).table(dtype)
    return nodes[:, None], weights[:, None]


def _density(distance: Array, deviation: Scalar) -> Array:
    """The density of a normal law at `distance` from its mean."""
    return library_of(distance).exp(normal.log_density(distance * (1 / deviation))) * (
        1 / deviation
    )


def _overlaps(
    edges: Float[Array, " panels+1"], first: int, last: int
) -> tuple[Int[Array, " n"], Float[Array, " n"], Float[Array, " n"]]:
    """The panel, start and width of each overlap of a panel with a unit cell in [first, last].

    The cells resolve the density, however narrow it is. Every overlap starts on a panel's edge or
    on a cell's, so the two need not be sorted together. Spare entries have no width.
    """
    xp = library_of(edges)
    panels = xp.arange(edges.size - 1, dtype=np.int32)
    cell_edges = np.arange(first, last, dtype=edges.dtype)
    crossed = xp.searchsorted(edges, cell_edges) - 1
    panel = xp.concatenate([panels, xp.clip(crossed, 0, panels.size - 1)])
    start = xp.concatenate([edges[:-1], cell_edges])
    exists = xp.concatenate([panels >= 0, (crossed >= 0) & (crossed < panels.size)])
    exists &= (start >= first) & (start < last)
    cell_end, panel_end = xp.floor(start) + 1, edges[panel + 1]
    end = xp.where(panel_end < cell_end, panel_end, cell_end)
    return panel, start, xp.where(exists, end - start, 0)
