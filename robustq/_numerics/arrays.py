"""Turning what a user passes into arrays."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .missing import unmasked

__all__ = ["as_array", "refuse_masked", "unmasked"]


def as_array(value: Any) -> Array:
    """Convert to a float array. What is no number passes through, for the check to name it."""
    if type(value) is float and jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        return jax.device_put(np.array(value))  # The commonest case, in half the time.
    if value is None or isinstance(value, eqx.Module | str | bytes | bool):
        return value  # pyright: ignore[reportReturnType]
    refuse_masked(value)
    try:
        traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
        array = jnp.asarray(value) if traced or isinstance(value, jax.Array) else np.asarray(value)
        if array.dtype.kind not in "fiuO":
            return value  # pyright: ignore[reportReturnType]
        # An explicit dtype drops JAX's weak typing, which would recompile for an equal value.
        dtype = np.float32 if array.dtype == np.float32 else jnp.result_type(float)
        if isinstance(array, jax.Array):
            return jnp.asarray(array, dtype)
        with np.errstate(over="ignore"):
            return jax.device_put(array.astype(dtype))
    except (TypeError, ValueError, OverflowError):
        return value  # pyright: ignore[reportReturnType]


def refuse_masked(value: Any) -> None:
    """Raise `ValueError` if `value`, or an array in it, has masked entries."""
    arrays = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, np.ma.MaskedArray)]
    if count := sum(int(np.ma.count_masked(array)) for array in arrays):
        raise ValueError(
            f"got a masked array with {count:,} masked {'entry' if count == 1 else 'entries'}, "
            f"where every number is needed; leave them out with .compressed(), and any weights "
            f"with them, or give them values with .filled()"
        )
