"""Laws on the real line, each given by its quantile function: the interface and the smooth ones."""

import abc
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..._numerics import normal
from ..._numerics.roots import bisect
from ..part import FINITE, NONNEGATIVE, POSITIVE, Domain, Part, Rule, alike, parameter

Scores = Float[Array, "*shape"]
Pieces = Int[Array, "*shape"] | None


class AbstractDistribution(Part):
    """A law. A subclass defines `quantile`, and `breaks` if that has jumps or kinks.

    Solvers call the other methods, on the result of `prepared`, with scores z = Φ⁻¹(p).
    """

    @abc.abstractmethod
    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        """The quantile at probability `p`, elementwise."""

    def breaks(self) -> Float[Array, " breaks"] | None:
        """The scores, in rising order, at which the quantile jumps or has a kink."""
        return None

    def prepared(self) -> "AbstractDistribution":
        """The same law with any sorting done, for repeated evaluation."""
        return self

    def at_score(self, z: Scores, piece: Pieces = None) -> Scores:
        """The quantile at Φ(z). `piece`, the number of breaks below z, picks a side at a jump."""
        limits = jnp.finfo(z.dtype)
        breaks = self.breaks()
        if piece is not None and breaks is not None:
            ends = jnp.pad(breaks.astype(z.dtype), 1, constant_values=(-jnp.inf, jnp.inf))
            margin = float(limits.eps) ** 0.7
            z = jnp.clip(z, ends[piece] + margin, ends[piece + 1] - margin)
        return self.quantile(jnp.clip(normal.cdf(z), limits.tiny, 1 - limits.epsneg))

    def at_both_ends(self, z: Scores, piece: Pieces, opposite: Pieces) -> tuple[Scores, Scores]:
        """`at_score` at z and at -z, for laws that can share work between the two."""
        return self.at_score(z, piece), self.at_score(-z, opposite)

    def log_at_score(self, z: Scores, piece: Pieces = None) -> Scores:
        """The logarithm of `at_score`, for a positive law."""
        return jnp.log(jnp.maximum(self.at_score(z, piece), jnp.finfo(z.dtype).tiny))

    def score_of(self, value: Float[Array, "*shape"]) -> Scores:
        """The score at which the quantile reaches `value`."""
        reach = jnp.full_like(value, 40)
        return bisect(lambda z: self.at_score(z) - value, -reach, reach)

    def has_symmetric_breaks(self) -> bool:
        """Whether the breaks are known, without looking at values, to mirror themselves."""
        return False

    def is_stepwise(self) -> bool:
        """Whether the quantile is constant between its breaks."""
        return False


class AbstractScoreDistribution(AbstractDistribution):
    """A law that defines `at_score`, which keeps the upper tail that p near 1 rounds away."""

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        law, p = alike(self, p)
        return jnp.where((p >= 0) & (p <= 1), law.at_score(normal.score(p)), jnp.nan)


class Constant(AbstractScoreDistribution):
    """A sure amount. `Constant(0)` is no claim at all."""

    value: Float[Array, ""] = parameter(FINITE)

    def at_score(self, z: Scores, piece: Pieces = None) -> Scores:
        return jnp.broadcast_to(self.value, z.shape)

    def is_stepwise(self) -> bool:
        return True


class Uniform(AbstractScoreDistribution):
    """The uniform law on [low, high]."""

    low: Float[Array, ""] = parameter(FINITE)
    high: Float[Array, ""] = parameter(FINITE)

    def rules(self) -> Iterator[Rule]:
        yield Rule(self.low <= self.high, "low must not exceed high, got low={low}, high={high}")

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        law, p = alike(self, p)
        return jnp.where((p >= 0) & (p <= 1), law.low + (law.high - law.low) * p, jnp.nan)

    def at_score(self, z: Scores, piece: Pieces = None) -> Scores:
        return self.low + (self.high - self.low) * normal.cdf(z)

    def at_both_ends(self, z: Scores, piece: Pieces, opposite: Pieces) -> tuple[Scores, Scores]:
        below, above = normal.cdf_and_complement(z)
        return self.low + (self.high - self.low) * below, self.low + (self.high - self.low) * above


class TruncatedNormal(AbstractScoreDistribution):
    """A normal law with this `mean` and `std`, conditioned to lie in [low, high]."""

    mean: Float[Array, ""] = parameter(FINITE)
    std: Float[Array, ""] = parameter(POSITIVE)
    low: Float[Array, ""] = parameter(Domain("a finite number or -inf", includes_low=True))
    high: Float[Array, ""] = parameter(Domain("a finite number or inf", includes_high=True))

    def rules(self) -> Iterator[Rule]:
        yield Rule(self.low <= self.high, "low must not exceed high, got low={low}, high={high}")

    def at_score(self, z: Scores, piece: Pieces = None) -> Scores:
        ends = jnp.stack([self.low, self.high])
        finite = jnp.isfinite(ends)
        ends = jnp.where(
            finite, (jnp.where(finite, ends, 0) - self.mean) / self.std, jnp.sign(ends) * 1e3
        )
        log_ends = normal.log_cdf(jnp.concatenate([ends, -ends]))
        inner = jnp.clip(z, -1e3, 1e3)
        log_q, log_p = normal.log_cdf(jnp.stack([-inner, inner]))
        # Φ(y) = (1-p) Φ(low) + p Φ(high), and the same for Φ(-y); invert the smaller of the two.
        below = jnp.logaddexp(log_q + log_ends[0], log_p + log_ends[1])
        above = jnp.logaddexp(log_q + log_ends[2], log_p + log_ends[3])
        y = normal.score_of_log(jnp.where(below <= above, below, above))
        value = self.mean + self.std * jnp.where(below <= above, y, -y)
        value = jnp.where((value < self.low) | (z == -jnp.inf), self.low, value)
        return jnp.where((value > self.high) | (z == jnp.inf), self.high, value)


class LogNormal(AbstractScoreDistribution):
    """The law of exp(mu + sigma·Z) for a standard normal Z."""

    mu: Float[Array, ""] = parameter(FINITE)
    sigma: Float[Array, ""] = parameter(NONNEGATIVE)

    def log_at_score(self, z: Scores, piece: Pieces = None) -> Scores:
        finite = jnp.isfinite(z)
        inner = self.mu + self.sigma * jnp.where(finite, z, 0)
        return jnp.where(finite | (self.sigma == 0), inner, jax.lax.stop_gradient(z))

    def at_score(self, z: Scores, piece: Pieces = None) -> Scores:
        return jnp.exp(self.log_at_score(z))

    def score_of(self, value: Float[Array, "*shape"]) -> Scores:
        # With no spread, a value equal to the law's up to rounding sits at the median.
        distance = jnp.log(value) - self.mu
        apart = jnp.abs(distance) > math.sqrt(jnp.finfo(value.dtype).eps)
        sure = jnp.where(apart, jnp.where(distance > 0, jnp.inf, -jnp.inf), 0 * distance)
        return jnp.where(self.sigma > 0, distance / jnp.where(self.sigma > 0, self.sigma, 1), sure)
