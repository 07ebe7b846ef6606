"""Derivatives in a sample's weights of zero, which are one-sided.

A weightless value between others is a step of no width, and its derivative needs no care. One
beyond all others would meet the market's most extreme states, which no grid holds. It is given a
weight too small to change a result, if the utility shows one; otherwise its derivative is NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..part import with_fields
from .base import AbstractDistribution, Scalar
from .loss import Loss
from .net import Net
from .padding import PaddedSample
from .samples import Empirical
from .undefined import without_derivative


def with_vanishing_weights(claim: AbstractDistribution, gamma: Scalar) -> AbstractDistribution:
    """`claim`, for a utility whose risk aversion is at most `gamma` at every wealth.

    A weightless outlier gets a weight with which it makes about 1e-12 of the expected utility.
    That is below a solver's tolerance. With far less, quadrature errors would swamp the derivative.
    """

    def vanishing(values: Array, weights: Array) -> Array:
        limits = jnp.finfo(values.dtype)
        values, given, steepness = jax.lax.stop_gradient((values, weights, gamma))
        small = jnp.zeros_like(given)
        for outward in (values, -values):
            beyond = outward - jnp.max(jnp.where(given > 0, outward, -jnp.inf))
            factors = jnp.exp(-steepness * jnp.abs(beyond))
            small += jnp.where(
                beyond > 0, float(limits.eps) ** 0.75 * factors * jnp.sum(given * factors), 0
            )
        # A smaller share would lie at the very end of the solver's grid.
        return weights + jnp.where(small > math.sqrt(limits.tiny) * given.sum(), small, 0)

    return _with_weights(claim, vanishing)


def without_zero_weights_derivatives(law: AbstractDistribution) -> AbstractDistribution:
    """`law` with NaN for the derivative in each weight of zero, which a `Compound` leaves out."""
    return _with_weights(law, lambda _, weights: without_derivative(weights, weights == 0))


def _with_weights(law: Any, change: Callable[[Array, Array], Array]) -> Any:
    """Change the weights of a sample that is `law`, or that `law` negates or covers."""
    if type(law) in (Empirical, PaddedSample) and law.weights is not None:
        return with_fields(law, {"weights": change(law.values, law.weights)})
    inner = {Loss: "amount", Net: "gross"}.get(type(law))
    return with_fields(law, {inner: _with_weights(getattr(law, inner), change)}) if inner else law
