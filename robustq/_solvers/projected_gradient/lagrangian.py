"""The Lagrangian of the paper's (3.10) on one grid: its scaled gradient, and its projection.

    L(q) = Σ mass · V(q) - λ Σ price · q + Σ ν · (shares @ q)

The last sum is over the averages. Their multipliers are held as ν / λ, so that they come off the
price: what is left is the *net price*.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics.chain import minimise_on_chain
from ..._numerics.projection import Labels, block_totals, pool
from ..._xla.logarithm import expm1, log
from ..._xla.vectors import combine, dot, take
from ..grid import Grid
from ..quantile_problem import PerAverage, Scalar, Vector
from .blocks import ROUNDINGS_IN_A_SUM, SAFE_SHARE_OF_RANGE, Blocks, after_newton_step


class BoundaryTerm(NamedTuple):
    """The second-order term of each flat that ends on a rising floor, put on its last node.

    Such a flat lengthens as its level rises, and takes in states where wealth is worth less than
    it costs. To first order that adds curvature · (q - level) to the node's price.
    """

    curvature: Vector
    level: Vector


class GradientStep(NamedTuple):
    """Where each node would go on its own, and how much its wish weighs in the projection.

    The price of wealth is either part of the target, or left out of it and given as `costs`.
    """

    target: Vector
    metric: Vector
    risk_tolerance: Vector  # How far a free node falls when log λ rises by one.
    costs: Vector
    has_costs: Bool[Array, ""]

    def shortened(self, q: Vector, share: Scalar) -> "GradientStep":
        target = jnp.where(share < 1, q + share * (self.target - q), self.target)
        return self._replace(target=target, risk_tolerance=share * self.risk_tolerance)

    def with_multiplier_raised(self, shift: Scalar) -> "GradientStep":
        """The step once log λ is higher by `shift`."""
        target = self.target - jnp.where(self.has_costs, 0, shift) * self.risk_tolerance
        costs = self.costs * jnp.exp(jnp.where(self.has_costs, shift, 0))
        return self._replace(target=target, costs=costs)


class Linearisation(NamedTuple):
    """The blocks' conditions, and what is needed to judge them."""

    blocks: Blocks
    imbalance: Vector  # The largest |residual| that any node of the block has on its own.
    rounding: Vector  # In a residual.


def net_price(grid: Grid, average_multipliers: PerAverage) -> Vector:
    """The nodes' prices, less what the averages' multipliers pay for wealth there."""
    return grid.price - combine(average_multipliers, grid.shares)


def block_shape(grid: Grid, q: Vector, last: Labels) -> Vector | None:
    """Each node's wealth as a share of its block's last; None where every block is flat."""
    if grid.log_growth is None:
        return None
    top = take(q, last)
    return jnp.where(top > 0, jnp.maximum(q / top, jnp.finfo(q.dtype).tiny ** 0.5), 1)


class Lagrangian(NamedTuple):
    """L on `grid`, for q between its floor and `cap`."""

    grid: Grid
    cap: Scalar
    cash_only: Bool[Array, ""] | None  # Whether no stock may be held, so that q is one flat.
    net_price: Vector
    boundary_term: BoundaryTerm | None

    def scaled_gradient(self, q: Vector, log_multiplier: Scalar) -> GradientStep:
        """A target for each node, and the metric in which target - q is L's gradient over λ.

        With the marginal value a = mass · V_x / λ, the price b and the risk aversion A, the target
        is Newton's step q + log(a / b) / A. The metric is A (a - b) / log(a / b).
        """
        limits, pole = jnp.finfo(q.dtype), self.grid.data.integrand.pole
        log_marginal, aversion = self.grid.data.integrand.log_marginal(q)
        log_value, price = self.grid.log_mass + log_marginal - log_multiplier, self._price(q)
        log_price = self._log_size_of(price)
        residual = log_value - log_price
        size = jnp.abs(residual) + limits.eps**2  # Never zero, as it divides.
        gap = -expm1(-size)  # Between a and |b|, as a share of the larger.
        if not self._has_market_prices:  # For b < 0 the gradient is a + |b|, in the same metric.
            residual = jnp.where(price < 0, size * (2 - gap) / gap, residual)
        step = residual / aversion
        largest = SAFE_SHARE_OF_RANGE * math.log(limits.max)
        log_larger = jnp.minimum(jnp.maximum(log_value, log_price), largest)
        metric = aversion * jnp.exp(log_larger) * gap / size
        target = q + step
        if pole is not None:
            # A step down is bent so as not to cross the pole. A step up is not: its metric would
            # then lack the curvature next to the pole, and throw a flat that lies there far off.
            bent, _ = after_newton_step(q, residual, 1 / aversion, pole)
            target = jnp.where(step < 0, bent, target)
            # A short step is hardly bent, and its rounding would spoil the ratio.
            is_bent = step * aversion < -(limits.eps**0.5)
            metric *= jnp.where(is_bent, step / jnp.where(target == q, step, target - q), 1)
        metric = jnp.clip(metric, limits.tiny / limits.eps, limits.max * limits.eps)
        return GradientStep(target, metric, 1 / aversion, jnp.zeros_like(q), jnp.asarray(False))

    def quadratic_model(self, q: Vector, log_multiplier: Scalar) -> GradientStep:
        """L to second order. Its projection is a step of sequential quadratic programming."""
        limits = jnp.finfo(q.dtype)
        log_marginal, aversion = self.grid.data.integrand.log_marginal(q)
        log_value = self.grid.log_mass + log_marginal - log_multiplier
        value = jnp.exp(jnp.minimum(log_value, SAFE_SHARE_OF_RANGE * math.log(limits.max)))
        metric = jnp.clip(aversion * value, limits.tiny / limits.eps, limits.max * limits.eps)
        return GradientStep(
            q + 1 / aversion, metric, 1 / aversion, self._price(q), jnp.asarray(True)
        )

    def project(self, step: GradientStep) -> tuple[Vector, Labels]:
        """The allowed q nearest to the target, and for each node the last node of its block."""
        grid, target, metric = self.grid, step.target, step.metric
        if grid.log_growth is not None:
            return minimise_on_chain(
                target, metric, step.costs, grid.floor, self.cap, grid.log_growth
            )
        # Isotonic regression under a constant cap is the one without it, clipped.
        level, last = pool(target, metric, grid.floor, jnp.full_like(target, jnp.inf))
        if self.cash_only is not None:
            mean = jnp.maximum(dot(metric / metric.sum(), target), grid.floor[-1])
            level = jnp.where(self.cash_only, mean, level)
            last = jnp.where(self.cash_only, last.size - 1, last)
        return jnp.minimum(level, self.cap), last

    def linearise(self, level: Vector, last: Labels, log_multiplier: Scalar) -> Linearisation:
        """The blocks' conditions, in logarithms, where one exponential's are exactly linear."""
        grid, limits = self.grid, jnp.finfo(level.dtype)
        log_marginal, aversion = grid.data.integrand.log_marginal(level)
        log_value, price = grid.log_mass + log_marginal - log_multiplier, self._price(level)
        imbalance = jnp.abs(log_value - self._log_size_of(price))
        rounding = 1 + jnp.abs(log_marginal) + jnp.abs(log_multiplier)
        rounding *= ROUNDINGS_IN_A_SUM * limits.eps
        if not self._has_market_prices:
            imbalance = jnp.where(price < 0, 1, imbalance)
            rounding *= grid.price / jnp.maximum(jnp.abs(price), limits.tiny)

        # A node of a ramp moves by only its `shape` for each unit that the block's top moves.
        shape = block_shape(grid, level, last)
        if shape is not None:
            log_value, price, aversion = log_value + log(shape), price * shape, aversion * shape
        peak, imbalance = block_totals((log_value, imbalance), last, peak=True)
        value = jnp.exp(log_value - peak)
        boundary = () if self.boundary_term is None else (self.boundary_term.curvature,)
        values, curvature, prices, *boundary = block_totals(
            (value, value * aversion, price, *boundary), last
        )
        size = jnp.maximum(jnp.abs(prices), limits.tiny)
        residual = peak - log(jnp.maximum(size / values, limits.tiny))
        if not self._has_market_prices:
            # A block that is paid to hold wealth has no optimum of its own: it rises into the next.
            residual = jnp.where(prices < 0, 2 + jnp.abs(residual), residual)
        risk_tolerance = 1 / sum((each / size for each in boundary), curvature / values)
        if shape is not None:
            risk_tolerance *= shape
        node_residuals = log_marginal - grid.data.log_kernel - log_multiplier
        blocks = Blocks(level, residual, risk_tolerance, *self._bounds(last, shape), node_residuals)
        return Linearisation(blocks, imbalance, rounding)

    def _bounds(
        self, last: Labels, shape: Vector | None
    ) -> tuple[Vector, Vector | Scalar, Vector | None]:
        """Each node's wealth when its block meets the floor, the cap, and the pole."""
        floor, pole = self.grid.floor, self.grid.data.integrand.pole
        if shape is None:  # Neither decreases, so a flat meets them at its last node.
            return take(floor, last), self.cap, None if pole is None else take(pole, last)
        rows = (floor / shape, *(() if pole is None else (pole / shape,)))
        tops = block_totals(rows, last, peak=True)
        floor = jnp.maximum(shape * tops[0], floor)
        return floor, shape * self.cap, None if pole is None else shape * tops[1]

    def _price(self, q: Vector) -> Vector:
        if self.boundary_term is None:
            return self.net_price
        return self.net_price + self.boundary_term.curvature * (q - self.boundary_term.level)

    def _log_size_of(self, price: Vector) -> Vector:
        if self._has_market_prices:
            return self.grid.log_mass + self.grid.data.log_kernel
        return log(jnp.maximum(jnp.abs(price), jnp.finfo(price.dtype).tiny))

    @property
    def _has_market_prices(self) -> bool:
        """Whether prices are the market's own, and so positive."""
        return self.boundary_term is None and not self.grid.shares.size
