"""Expectations under any law, by Gauss-Legendre quadrature in the score."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import normal
from ..part import alike

if TYPE_CHECKING:
    from .base import AbstractDistribution

# A tail that grows like 1/p to a power this near 1 cannot be told from one without a mean.
_NO_MEAN = 1 - 1e-4
# The growth of a tail is measured between two probabilities that differ by this factor.
_TAIL_RATIO = 64


class WeightedValues(NamedTuple):
    """Values of a law in rising order, and the probability that each stands for."""

    values: Float[Array, "panels order"]
    masses: Float[Array, "panels order"]


def probabilities_between(scores: Float[Array, " n+1"]) -> Float[Array, " n"]:
    """The probability between neighbouring scores, as accurate in the upper tail as the lower."""
    below, above = normal.cdf_and_complement(scores)
    return jnp.where(scores[:-1] > 0, above[:-1] - above[1:], below[1:] - below[:-1])


def nodes(law: "AbstractDistribution", edges: Float[Array, " edges"], order: int) -> WeightedValues:
    """`order` Gauss nodes on each panel between the rising `edges` and a prepared law's breaks."""
    breaks, piece = law.breaks(), None
    if breaks is not None:
        given = edges.size
        edges = jnp.concatenate([edges, jnp.clip(breaks.astype(edges.dtype), edges[0], edges[-1])])
        origins = jnp.argsort(jax.lax.stop_gradient(edges))
        edges = edges[origins]
        piece = jnp.repeat(jnp.cumsum(origins[:-1] >= given, dtype=jnp.int32), order)
    places, weights = (
        row.astype(edges.dtype)[None] for row in np.polynomial.legendre.leggauss(order)
    )
    half_width = jnp.diff(edges)[:, None] / 2
    z = edges[:-1, None] + half_width * (places + 1)
    masses = half_width * weights * jnp.exp(normal.log_density(z))
    return WeightedValues(law.at_score(z.ravel(), piece).reshape(z.shape), masses)


def mean(law: "AbstractDistribution") -> Float[Array, ""]:
    """The mean of a prepared law: quadrature over its body, and a power law for each far tail."""
    dtype = alike(law, 0.0)[1].dtype
    # Powers of two, so that 1 - p is exact for a law that knows only `quantile(p)`.
    far, farthest = (2.0**-36, 2.0**-160) if dtype == np.float64 else (2.0**-16, 2.0**-40)
    trusted = jnp.abs(jnp.array(law.trusted_scores(), dtype))
    untrusted = normal.cdf(-trusted)
    tails = jnp.where(untrusted < farthest, farthest, jnp.maximum(2 * untrusted, far))
    outward = jnp.array([-1, 1], dtype)
    span = -outward * normal.score(tails)
    body = nodes(law, jnp.linspace(span[0], span[1], 129, dtype=dtype), order=8)

    last = law.at_score(span)
    earlier = law.at_score(-outward * normal.score(_TAIL_RATIO * tails))
    unbounded = jnp.isinf(jnp.array(law.ends_of_support(), dtype))
    grows = unbounded & (outward * earlier > 0)
    power = jnp.log(jnp.where(grows, last, 1) / jnp.where(grows, earlier, 1))
    power /= math.log(_TAIL_RATIO)
    has_mean = power < _NO_MEAN
    beyond = tails * last / jnp.where(has_mean, 1 - power, 1)
    infinite = jnp.sum(jnp.where(has_mean, 0, outward * jnp.inf))
    return jnp.where(has_mean.all(), jnp.sum(body.values * body.masses) + beyond.sum(), infinite)
