"""Marking a derivative as unknown, where autodiff would give a wrong number."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


@jax.custom_jvp
def without_derivative(
    value: Float[Array, "*shape"], unknown: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`value`, with NaN for every derivative in the entries that are `unknown`."""
    return value


@without_derivative.defjvp
def _jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, unknown = primals
    return value, tangents[0] * jnp.where(unknown, jnp.nan, jnp.ones_like(value))
