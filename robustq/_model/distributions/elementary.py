"""The constant, uniform, truncated normal and lognormal laws."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._numerics import normal
from ..part import FINITE, NONNEGATIVE, POSITIVE, Domain, Rule, alike, parameter
from .base import AbstractScoreDistribution, ByTail, PieceNumbers, Scalar, Scores

# A score that stands for infinity: log Φ(-1000) is -500,000, which no sum notices.
_FAR = 1e3


class Constant(AbstractScoreDistribution):
    """A sure amount. `Constant(0)` is no claim at all.

    Args:
        value: The amount, in money.

    Example:
        >>> float(rq.Constant(3).quantile(0.99))
        3.0
    """

    value: Float[Array, ""] = parameter(FINITE)

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        return jnp.broadcast_to(self.value, z.shape)

    def is_stepwise(self) -> bool:
        return True

    def expected_value(self) -> Scalar:
        return self.value


class Uniform(AbstractScoreDistribution):
    """The uniform law on [low, high]. Choose it when only the range of a claim is known.

    Args:
        low: The least amount, in money.
        high: The greatest, at least `low`.

    Example:
        >>> rq.Uniform(low=0, high=2).quantile([0.25, 1]).tolist()
        [0.5, 2.0]
    """

    low: Float[Array, ""] = parameter(FINITE)
    high: Float[Array, ""] = parameter(FINITE)

    def rules(self) -> Iterator[Rule]:
        yield Rule(self.low <= self.high, "low must not exceed high, got low={low}, high={high}")

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        law, p = alike(self, p)
        return jnp.where((p >= 0) & (p <= 1), law.low + (law.high - law.low) * p, jnp.nan)

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        return self.low + (self.high - self.low) * normal.cdf(z)

    def at_both_ends(
        self, z: Scores, piece: PieceNumbers, opposite: PieceNumbers
    ) -> tuple[Scores, Scores]:
        below, above = normal.cdf_and_complement(z)
        return self.low + (self.high - self.low) * below, self.low + (self.high - self.low) * above

    def expected_value(self) -> Scalar:
        return (self.low + self.high) / 2


class TruncatedNormal(AbstractScoreDistribution):
    """A normal law, conditioned to lie in [low, high]. With both ends infinite, the normal law.

    Args:
        mean: The mean before conditioning, in money. `expected_value()` gives the one after.
        std: The standard deviation before conditioning, in money.
        low: The least amount, or -inf.
        high: The greatest amount, or inf.

    Example:
        >>> half_normal = rq.TruncatedNormal(mean=0, std=1, low=0, high=np.inf)
        >>> round(float(half_normal.quantile(0.95)), 2)
        1.96
    """

    mean: Float[Array, ""] = parameter(FINITE)
    std: Float[Array, ""] = parameter(POSITIVE)
    low: Float[Array, ""] = parameter(Domain("a finite number or -inf", includes_low=True))
    high: Float[Array, ""] = parameter(Domain("a finite number or inf", includes_high=True))

    def rules(self) -> Iterator[Rule]:
        yield Rule(self.low <= self.high, "low must not exceed high, got low={low}, high={high}")

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        # In standard units. An infinite end becomes a far one, which keeps derivatives finite.
        ends = jnp.stack([self.low, self.high])
        finite = jnp.isfinite(ends)
        ends = jnp.where(
            finite, (jnp.where(finite, ends, 0) - self.mean) / self.std, jnp.sign(ends) * _FAR
        )
        log_ends = normal.log_cdf(jnp.concatenate([ends, -ends]))
        inner = jnp.clip(z, -_FAR, _FAR)
        log_q, log_p = normal.log_cdf(jnp.stack([-inner, inner]))
        # Φ(y) = (1-p) Φ(low) + p Φ(high), and the same for Φ(-y); invert the smaller of the two.
        below = jnp.logaddexp(log_q + log_ends[0], log_p + log_ends[1])
        above = jnp.logaddexp(log_q + log_ends[2], log_p + log_ends[3])
        y = normal.score_of_log(jnp.where(below <= above, below, above))
        value = self.mean + self.std * jnp.where(below <= above, y, -y)
        value = jnp.where((value < self.low) | (z == -jnp.inf), self.low, value)
        return jnp.where((value > self.high) | (z == jnp.inf), self.high, value)

    def ends_of_support(self) -> ByTail:
        return self.low, self.high


class LogNormal(AbstractScoreDistribution):
    """The law of exp(mu + sigma·Z) for a standard normal Z.

    Its tail is heavy: as a loss it needs a cover without limit (see `Net`), or else the expected
    utility is infinite.

    Args:
        mu: The mean of the amount's logarithm; exp(mu) is the median, in money.
        sigma: The standard deviation of the amount's logarithm.

    Example:
        >>> round(float(rq.LogNormal(mu=0, sigma=1).expected_value()), 4)
        1.6487
    """

    mu: Float[Array, ""] = parameter(FINITE)
    sigma: Float[Array, ""] = parameter(NONNEGATIVE)

    def log_at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        finite = jnp.isfinite(z)
        inner = self.mu + self.sigma * jnp.where(finite, z, 0)
        return jnp.where(finite | (self.sigma == 0), inner, jax.lax.stop_gradient(z))

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        return jnp.exp(self.log_at_score(z))

    def score_of(self, value: Float[Array, "*shape"]) -> Scores:
        # With no spread, a value equal to the law's up to rounding sits at the median.
        distance = jnp.log(value) - self.mu
        apart = jnp.abs(distance) > math.sqrt(jnp.finfo(value.dtype).eps)
        sure = jnp.where(apart, jnp.where(distance > 0, jnp.inf, -jnp.inf), 0 * distance)
        return jnp.where(self.sigma > 0, distance / jnp.where(self.sigma > 0, self.sigma, 1), sure)

    def tail_decay_rates(self) -> ByTail:
        return math.inf, jnp.where(self.sigma > 0, 0, jnp.full_like(self.sigma, jnp.inf))

    def expected_value(self) -> Scalar:
        return jnp.exp(self.mu + self.sigma**2 / 2)
