"""The exact rule for a claim with few values: each keeps its place, and changes its probability."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import normal
from ..._xla.logarithm import log
from ..distributions.base import AbstractDistribution
from .base import Vector
from .rule import AbstractRule, Nodes, negligible_probability

# Stands for an infinite score. Its probability is exp(-500,000), and its square still has digits.
FAR_SCORE = 1e3
# So many jumps get edges of their own on the grid. Any others are smaller, and close together.
_MOST_LAYERS = 32


class Atoms(AbstractRule):
    """A claim that is `values[k]` between `scores[k]` and `scores[k + 1]`."""

    values: Float[Array, " atoms"]
    scores: Float[Array, " atoms+1"]

    @classmethod
    def of(cls, claim: AbstractDistribution, dtype: np.dtype) -> "Atoms":
        breaks = claim.breaks()
        breaks = jnp.zeros(0, dtype) if breaks is None else breaks
        scores = jnp.pad(breaks, 1, constant_values=(-jnp.inf, jnp.inf))
        ends = jnp.clip(scores, -FAR_SCORE, FAR_SCORE)
        pieces = jnp.arange(breaks.size + 1, dtype=jnp.int32)
        return cls(claim.at_score((ends[:-1] + ends[1:]) / 2, pieces), scores)

    def law(self, means: Vector, deviations: Vector) -> Nodes:
        log_weights = log_probabilities(self.scores, means, deviations)
        return Nodes(jnp.broadcast_to(self.values[:, None], log_weights.shape), log_weights)

    def count_nodes(self) -> int:
        return self.values.size

    def least_deviation(self) -> Float[Array, ""]:
        return least_exact_deviation(self.values.dtype)

    def sharpest_breaks(self) -> Float[Array, " breaks"] | None:
        if self.values.size == 1:
            return None
        return largest_jumps(self.scores[1:-1], jnp.diff(self.values))


def least_exact_deviation(dtype: np.dtype) -> Float[Array, ""]:
    """A derivative at ±1 divides rounding errors by the square of this, and keeps five digits."""
    return jnp.asarray(1e-5 if dtype == np.float64 else 1e-2, dtype)


def largest_jumps(scores: Vector, jumps: Vector) -> Float[Array, " most"]:
    """The scores of the jumps that matter most, by their size and their probability."""
    if scores.size <= _MOST_LAYERS:
        return scores
    importance = jax.lax.stop_gradient(jumps**2 * jnp.exp(normal.log_density(scores)))
    return scores[jax.lax.top_k(importance, _MOST_LAYERS)[1]]


def log_probabilities(
    scores: Float[Array, " k+1"], means: Vector, deviations: Vector
) -> Float[Array, "k n"]:
    """The log-probability between neighbouring `scores`, under each of n normal laws.

    Each is a difference within its nearer tail, so that it is accurate however small it is.
    """
    scores = jnp.clip(scores, -2 * FAR_SCORE, 2 * FAR_SCORE)
    x = jnp.clip((scores[:, None] - means[None]) / deviations[None], -FAR_SCORE, FAR_SCORE)
    is_below = x < 0
    log_tails = normal.log_cdf(jnp.where(is_below, x, -x))
    left, right = log_tails[:-1], log_tails[1:]
    near, far = jnp.where(is_below[1:], right, left), jnp.where(is_below[1:], left, right)
    holds_mean = is_below[:-1] & ~is_below[1:]
    log_scale = jnp.where(holds_mean, 0, near)
    share = jnp.where(holds_mean, 1 - jnp.exp(near), 1) - jnp.exp(far - log_scale)
    # An atom without weight has the share 0, or one that is negative by rounding.
    share += jax.lax.stop_gradient(jnp.maximum(-share, 0))
    return log_scale + log(share + negligible_probability(x.dtype))
