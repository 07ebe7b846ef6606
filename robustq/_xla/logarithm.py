"""A logarithm, and exp(x) - 1, that compile to vector instructions."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
# Beyond this, exp(x) - 1 loses under five bits; within it, nine terms of the series are exact.
_SERIES_REACH, _SERIES_TERMS = 0.05, 9


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log`, to an ulp or two. In float64 XLA calls the C library for one number at a time."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = m · 2^k with m within √2 of 1, and log m = 2 artanh(s).
    bits = jax.lax.bitcast_convert_type(jnp.abs(x), jnp.int64)
    k = (bits - _ROOT_HALF) >> 52
    m = jax.lax.bitcast_convert_type(bits - (k << 52), jnp.float64)
    s = (m - 1) / (m + 1)
    series = functools.reduce(lambda total, n: total * (s * s) + 2 / n, range(17, 0, -2), 2 / 19)
    result = k.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series
    # Dividing gives the limits at 0 and infinity, and XLA does not repeat a division for each use.
    return result / jnp.where((x > 0) & (x < jnp.inf), 1, jnp.where(x >= 0, 0, jnp.nan))


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(primals[0]), tangents[0] / primals[0]


def expm1(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.expm1`, to some twenty ulps. XLA's own calls the C library for one number at a time."""
    near = jnp.clip(x, -_SERIES_REACH, _SERIES_REACH)
    coefficients = [1 / math.factorial(n) for n in range(_SERIES_TERMS, 0, -1)]
    series = functools.reduce(lambda total, coefficient: total * near + coefficient, coefficients)
    return jnp.where(near == x, x * series, jnp.exp(x) - 1)
