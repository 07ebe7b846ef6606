"""The gamma law. Its quantile has no closed form, so `prepared` tabulates it.

JAX's incomplete gamma function underflows in the tails, and has no second derivative in the shape.
Here its logarithm comes from a quadrature, which has derivatives of every order.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ..._numerics import normal
from ..part import POSITIVE, parameter
from .amounts import AbstractAmount, widest_score
from .base import ByTail, Scalar, Scores

# The table has a polynomial with so many terms on each of so many panels. That gives 1e-12, or
# 1e-8 for a shape of 0.01 and for quantiles below 1e-100.
_TERMS, _PANELS = 10, 32
# The panels are even in z / (|z| + this), so narrow in the middle and wide in the tails.
_PANEL_SCALE = 8.0
# The integrands below are cut where they have fallen to exp(-this), which is rounding in float64.
_DEPTH = 37.0
# Gauss nodes for them; the slowest to converge, at a shape near 0, then has an error of 1e-14.
_NODES = 64
# Newton's method takes 3 to 6 steps, and more only at a shape near 0.
_MAX_STEPS = 60


class Gamma(AbstractAmount):
    """The law with a density in proportion to y^(shape-1) exp(-y / scale), as SciPy's `gamma`.

    Choose it for losses with an exponential tail. An exponential utility must have every
    γ below 1 / scale, or else the expected utility is infinite.

    Args:
        shape: 1 gives the exponential law; the coefficient of variation is 1 / √shape.
        scale: In money; the mean is shape · scale.

    Example:
        >>> round(float(rq.Gamma(shape=4, scale=5).quantile(0.995)), 2)
        54.89
    """

    shape: Float[Array, ""] = parameter(POSITIVE)
    scale: Float[Array, ""] = parameter(POSITIVE)

    def prepared(self) -> "_GammaTable":
        # Chebyshev points on each panel, and the matrix that turns values there into coefficients.
        local = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
        to_coefficients = np.linalg.inv(np.polynomial.polynomial.polyvander(local, _TERMS - 1))
        even = (2 * np.arange(_PANELS)[None] + 1 + local[:, None]) / _PANELS - 1
        even *= _squeezed(widest_score(self.shape))
        z = np.asarray(_PANEL_SCALE * even / (1 - np.abs(even)), self.shape.dtype)
        logs = _log_quantile(self.shape, jnp.asarray(z.ravel())).reshape(z.shape)
        # The matrix magnifies rounding, so it is applied to the change over a panel only.
        change = (logs - logs[:1])[None]
        terms = jnp.sum(to_coefficients.astype(z.dtype)[:, :, None] * change, axis=1)
        constant = terms[0] + logs[0] + jnp.log(self.scale)
        return _GammaTable(self, (constant, *terms[1:]))

    def log_quantile(self, z: Scores) -> Scores:
        return self.prepared().log_quantile(z)

    def tail_decay_rates(self) -> ByTail:
        return math.inf, 1 / self.scale

    def expected_value(self) -> Scalar:
        return self.shape * self.scale


class _GammaTable(AbstractAmount):
    """The logarithm of a gamma law's quantile, as a polynomial on each panel."""

    law: Gamma
    coefficients: tuple[Float[Array, " panels"], ...]  # From the constant term up.

    def log_quantile(self, z: Scores) -> Scores:
        place = (_squeezed(z) / _squeezed(widest_score(z)) + 1) * (_PANELS / 2)
        panel = jnp.clip(jnp.asarray(place, jnp.int32), 0, _PANELS - 1)
        local = 2 * (place - panel.astype(z.dtype)) - 1
        total = jnp.zeros_like(z)
        for row in reversed(self.coefficients):
            entry = row.at[panel].get(mode="promise_in_bounds", wrap_negative_indices=False)
            total = total * local + entry
        return total

    def tail_decay_rates(self) -> ByTail:
        return self.law.tail_decay_rates()

    def expected_value(self) -> Scalar:
        return self.law.expected_value()


def _squeezed(z: Array | float) -> Array | float:
    return z / (abs(z) + _PANEL_SCALE)


class _Newton(NamedTuple):
    log_x: Scores
    last_step: Scalar
    steps: Array


@jax.custom_jvp
def _log_quantile(shape: Scalar, z: Scores) -> Scores:
    """log x for the quantile x at Φ(z) of the gamma law with scale 1. `z` is not differentiated.

    Newton's method on the logarithm of the smaller tail, which is concave in log x.
    """
    log_tail = normal.log_cdf(-jnp.abs(z))
    # Bounds from P(Y < x) ≤ x^shape / Γ(shape + 1) and from Bernstein's inequality.
    low = (normal.log_cdf(z) + gammaln(shape + 1)) / shape
    depth = jnp.where(z > 0, -log_tail, math.log(2))
    high = jnp.log(shape + jnp.sqrt(2 * shape * depth) + depth)
    # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
    root = jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 0)
    start = jnp.clip(jnp.log(shape) + 3 * jnp.log(root), low, high)

    def improve(state: _Newton) -> _Newton:
        value, slope = _log_tail(shape, state.log_x, z > 0)
        log_x = jnp.clip(state.log_x - (value - log_tail) / slope, low, high)
        step = jnp.abs(log_x - state.log_x) / jnp.maximum(jnp.abs(log_x), 1)
        return _Newton(log_x, step.max(), state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        # The next step would be about the square of the last.
        return (state.last_step > jnp.finfo(z.dtype).eps ** 0.6) & (state.steps < _MAX_STEPS)

    first = _Newton(start, jnp.ones_like(shape), jnp.int32(0))
    return jax.lax.while_loop(unfinished, improve, first).log_x


@_log_quantile.defjvp
def _log_quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    shape, z = primals
    log_x = _log_quantile(shape, z)
    (_, slope), (by_shape, _) = jax.jvp(
        lambda shape: _log_tail(shape, log_x, z > 0), (shape,), (jnp.ones_like(shape),)
    )
    return log_x, -by_shape / slope * tangents[0]


def _log_tail(shape: Scalar, log_x: Scores, upper: Array) -> tuple[Scores, Scores]:
    """log P(Y > x) where `upper`, else log P(Y < x), and its derivative in log x.

    With f = x^shape exp(-x) / Γ(shape), the density of log Y, and b = shape + 1:

        P(Y > x) = f ∫ exp(shape · t - x (exp(t) - 1)) dt
        P(Y < x) = f (1 + x ∫ exp(-b t - x (exp(-t) - 1)) dt) / shape

    over t > 0. The first integrand falls if x > b and the second if x ≤ b, so that one is used.
    """
    x, b = jnp.exp(log_x), shape + 1
    above = x > b
    # Where a quadratic bound on each exponent reaches -_DEPTH.
    excess, shortfall = x - shape, 2 * (b - x) - _DEPTH
    length = jnp.where(
        above,
        2 * _DEPTH / (excess + jnp.sqrt(excess**2 + 2 * _DEPTH * x)),
        (jnp.sqrt(shortfall**2 + 8 * _DEPTH * b) - shortfall) / (2 * b),
    )
    length = jax.lax.stop_gradient(length)
    places, weights = (row.astype(x.dtype) for row in np.polynomial.legendre.leggauss(_NODES))
    t = jnp.where(above, length, -length)[None] * (places[:, None] + 1) / 2
    integrand = jnp.exp(jnp.where(above, shape, b)[None] * t - x[None] * jnp.expm1(t))
    integral = length * jnp.sum(weights[:, None] * integrand, axis=0) / 2

    log_density = shape * log_x - x - gammaln(shape)
    log_ratio = jnp.log(jnp.where(above, integral, (1 + x * integral) / shape))
    log_direct = log_density + log_ratio
    is_direct = above == upper
    log_other = jnp.log(-jnp.expm1(jnp.where(is_direct, -1, log_direct)))
    slope = jnp.exp(jnp.where(is_direct, -log_ratio, log_density - log_other))
    return jnp.where(is_direct, log_direct, log_other), jnp.where(upper, -slope, slope)
