"""Marking a derivative as unknown, where autodiff would give a wrong number."""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float


@jax.custom_jvp
def without_derivative(
    value: Float[Array, "*shape"], unknown: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`value`, with NaN for the derivatives in the entries that are `unknown`, and no others."""
    return value


@without_derivative.defjvp
def _jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], _times_nan.bind(tangents[0], primals[1])


def _forward(tangent: Array, unknown: Array) -> Array:
    return jnp.where(unknown & (tangent != 0), jnp.nan, tangent)


def _transposed(cotangent: Array, _: object, unknown: Array) -> tuple[Array, None]:
    cotangent = ad.instantiate_zeros(cotangent)
    return cotangent * jnp.where(unknown, jnp.nan, jnp.ones_like(cotangent)), None


def _batched(arguments: tuple[Array, Array], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    return _times_nan.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs)), 0


# A product with NaN would also spoil the forward derivatives in every other parameter, whose
# tangent here is 0. Sparing those is not linear as JAX sees it, so it takes a primitive.
_times_nan = Primitive("robustq_times_nan")
_times_nan.def_impl(_forward)
_times_nan.def_abstract_eval(lambda tangent, unknown: tangent)
mlir.register_lowering(_times_nan, mlir.lower_fun(_forward, multiple_results=False))
ad.defjvp(_times_nan, lambda change, tangent, unknown: _times_nan.bind(change, unknown), None)
ad.primitive_transposes[_times_nan] = _transposed
batching.primitive_batchers[_times_nan] = _batched
