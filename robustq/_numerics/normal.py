"""The standard normal law, accurate in both tails.

A probability p is carried as its *score* z = Φ⁻¹(p), so that 1 - p is Φ(-z), not a subtraction.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float


def farthest_score(dtype: np.dtype) -> float:
    """The score beyond which a probability underflows."""
    return 36.0 if dtype == np.float64 else 11.0


@jax.custom_jvp
def cdf_and_complement(
    z: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Φ(z) and Φ(-z)."""
    tail = 0.5 * erfc(jnp.abs(z) * math.sqrt(0.5))
    return jnp.where(z < 0, tail, 1 - tail), jnp.where(z < 0, 1 - tail, tail)


@cdf_and_complement.defjvp
def _cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    change = jnp.exp(log_density(jnp.clip(primals[0], -40, 40))) * tangents[0]
    return cdf_and_complement(primals[0]), (change, -change)


def cdf(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return cdf_and_complement(z)[0]


def log_density(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return -0.5 * z * z - 0.5 * math.log(2 * math.pi)


def score(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Φ⁻¹(p): infinite at 0 and 1, where its derivative is taken as zero."""
    end = (p == 0) | (p == 1)
    return jnp.where(end, jnp.where(p == 0, -jnp.inf, jnp.inf), ndtri(jnp.where(end, 0.5, p)))


def score_between(below: Float[Array, "*shape"], above: Float[Array, "*shape"]) -> Array:
    """The score with probability `below` under it and `above` over it, from the smaller one."""
    lower = below <= above
    z = score(jnp.where(lower, below, above))
    return jnp.where(lower, z, -z)


@jax.custom_jvp
def log_cdf(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Φ(z). JAX's own keeps too few terms of the tail series to be inverted to 1e-12."""
    switch = -30.0 if z.dtype == jnp.float64 else -10.0
    far = jnp.minimum(z, switch)
    u = 1 / (far * far)
    series = 1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u * (1 - 11 * u)))))
    in_tail = z < switch
    return jnp.log(jnp.where(in_tail, series / -far, cdf(z))) + jnp.where(
        in_tail, log_density(far), 0
    )


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log_cdf(primals[0])
    return value, jnp.exp(log_density(primals[0]) - value) * tangents[0]


@jax.custom_jvp
def score_of_log(log_p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The inverse of `log_cdf`, for p up to about one half."""

    def halley(_: int, z: Array) -> Array:
        value = log_cdf(z)
        hazard = jnp.exp(log_density(z) - value)
        newton = (log_p - value) / hazard
        return z + newton / (1 - 0.5 * newton * jnp.clip(z + hazard, 0, 1))

    # The start solves Φ(z) ≈ φ(z)/|z| once, bent to pass through z = 0 at p = 1/2.
    square = -2 * log_p
    start = -jnp.sqrt(jnp.maximum(square - jnp.log(2 * math.pi * square - 4.7), 0))
    return jax.lax.fori_loop(0, 3, halley, start)


@score_of_log.defjvp
def _score_of_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = score_of_log(primals[0])
    return z, jnp.exp(primals[0] - log_density(z)) * tangents[0]
