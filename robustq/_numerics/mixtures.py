"""Weighted sums of numbers that are known by their logarithms, and may overflow as they stand."""

import functools
import math
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

# A capped term, squared in a second derivative, must stay below the largest float.
_CAP_AS_POWER_OF_LARGEST_FLOAT = 0.4


def scaled_terms(weights: Sequence[Array], logs: Sequence[Array]) -> tuple[list[Array], Array]:
    """Each weight · exp(log) over a common scale, and the logarithm of that scale.

    A weight of zero keeps its derivative, which adding its logarithm would turn into NaN.
    """
    pairs = list(zip(weights, logs, strict=True))
    log_scale = functools.reduce(jnp.maximum, (jnp.where(w > 0, log, -jnp.inf) for w, log in pairs))
    log_scale = jax.lax.stop_gradient(log_scale)
    # Only a term of no weight can exceed the scale.
    cap = _CAP_AS_POWER_OF_LARGEST_FLOAT * math.log(jnp.finfo(log_scale.dtype).max)
    return [w * jnp.exp(jnp.minimum(log - log_scale, cap)) for w, log in pairs], log_scale


def total(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays. Adding them one by one fuses into one loop; a reduction does not."""
    return functools.reduce(jnp.add, terms)


def log_weighted_sum(weights: Sequence[Array], logs: Sequence[Array]) -> Array:
    """log Σ weight · exp(log)."""
    terms, log_scale = scaled_terms(weights, logs)
    return log_scale + jnp.log(total(terms))


def log_sum_exp(logs: Array, axis: int = -1) -> Array:
    """log Σ exp(logs) along an axis with a finite entry. It compiles to half of what JAX's does."""
    peak = jax.lax.stop_gradient(jnp.max(logs, axis, keepdims=True))
    return jnp.squeeze(peak, axis) + jnp.log(jnp.sum(jnp.exp(logs - peak), axis))
