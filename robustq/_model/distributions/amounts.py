"""Laws of a positive amount whose quantiles have a closed form: Weibull and Lomax."""

import abc
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ..._numerics import normal
from ..part import POSITIVE, parameter
from .base import AbstractScoreDistribution, ByTail, PieceNumbers, Scalar, Scores


class AbstractAmount(AbstractScoreDistribution):
    """A smooth law on (0, inf), given by the logarithm of its quantile at finite scores."""

    @abc.abstractmethod
    def log_quantile(self, z: Scores) -> Scores:
        """The logarithm of the quantile at Φ(z), for |z| up to `widest_score`."""

    def log_at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        reach = widest_score(z)
        inner = self.log_quantile(jnp.clip(z, -reach, reach))
        return jnp.where(jnp.isinf(z), jax.lax.stop_gradient(z), inner)

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        # A heavy tail can overflow at a finite score, and derivatives would turn that into NaN.
        ceiling = 0.8 * math.log(jnp.finfo(z.dtype).max)
        value = jnp.exp(jnp.minimum(self.log_at_score(z), ceiling))
        return jnp.where(z == jnp.inf, jnp.inf, value)

    def ends_of_support(self) -> ByTail:
        return 0.0, math.inf


def widest_score(like: Array) -> float:
    """The score of the least probability that the precision of `like` holds in full."""
    return 37.5 if like.dtype == jnp.float64 else 12.9


def _cumulative_hazard(z: Scores) -> Scores:
    """-log(1 - Φ(z)), to full relative precision in both tails."""
    tail = normal.cdf(-jnp.where(z < 0, -z, z))
    return -jnp.where(z < 0, jnp.log1p(-tail), jnp.log(tail))


class Weibull(AbstractAmount):
    """The law with P(Y > y) = exp(-(y / scale)^shape), as SciPy's `weibull_min`.

    Args:
        shape: Above 1 the tail is lighter than exponential. Below 1 it is heavier, and a loss then
            needs a cover without limit (see `Net`).
        scale: The amount that is exceeded with probability 1/e, in money.

    Example:
        >>> round(float(rq.Weibull(shape=1.5, scale=20).quantile(0.99)), 2)
        55.36
    """

    shape: Float[Array, ""] = parameter(POSITIVE)
    scale: Float[Array, ""] = parameter(POSITIVE)

    def log_quantile(self, z: Scores) -> Scores:
        return jnp.log(self.scale) + jnp.log(_cumulative_hazard(z)) / self.shape

    def tail_decay_rates(self) -> ByTail:
        rate = jnp.where(self.shape < 1, 0, 1 / self.scale)
        return math.inf, jnp.where(self.shape > 1, jnp.inf, rate)

    def expected_value(self) -> Scalar:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))


class Lomax(AbstractAmount):
    """The law with P(Y > y) = (1 + y / scale)^-shape: Pareto's of type II, SciPy's `lomax`.

    Choose it for large losses. It needs a cover without limit (see `Net`), or else the expected
    utility is infinite.

    Args:
        shape: The tail index. Only moments of a lower order are finite.
        scale: In money; the mean is scale / (shape - 1).

    Example:
        >>> [float(rq.Lomax(shape, scale=10).expected_value()) for shape in (3, 1)]
        [5.0, inf]
    """

    shape: Float[Array, ""] = parameter(POSITIVE)
    scale: Float[Array, ""] = parameter(POSITIVE)

    def log_quantile(self, z: Scores) -> Scores:
        # The logarithm of scale · (exp(t) - 1), in a form that does not overflow.
        t = _cumulative_hazard(z) / self.shape
        least = jnp.finfo(t.dtype).tiny
        return jnp.log(self.scale) + t + jnp.log(jnp.maximum(-jnp.expm1(-t), least))

    def tail_decay_rates(self) -> ByTail:
        return math.inf, 0.0

    def expected_value(self) -> Scalar:
        finite = self.shape > 1
        return jnp.where(finite, self.scale / jnp.where(finite, self.shape - 1, 1), jnp.inf)
