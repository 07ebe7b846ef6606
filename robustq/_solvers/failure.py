"""Keeping a failed member of a batch apart from the others, in values and in derivatives."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from .._model.part import Tree


def constant(tree: Tree) -> Tree:
    """`tree` with no derivative through any of its arrays."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if _may_have_derivative(leaf) else leaf, tree
    )


def _may_have_derivative(leaf: object) -> bool:
    return isinstance(leaf, Tracer) and eqx.is_inexact_array(leaf)


def isolated(tree: Tree, success: Bool[Array, ""]) -> Tree:
    """`tree`, with derivatives cut off on failure so that no NaN flows back to shared inputs."""
    return jax.tree.map(
        lambda leaf: (
            jnp.where(success, leaf, jax.lax.stop_gradient(leaf))
            if eqx.is_inexact_array(leaf)
            else leaf
        ),
        tree,
    )


def not_a_number(inputs: object, success: Bool[Array, ""]) -> Float[Array, ""]:
    """The NaN that a failed member reports. Its derivatives in `inputs` are NaN too."""
    floats = [leaf for leaf in jax.tree.leaves(inputs) if eqx.is_inexact_array(leaf)]
    anchor = functools.reduce(jnp.add, (leaf.sum() for leaf in floats))
    return jnp.nan + _spoiled(anchor, jnp.where(success, 0, jnp.finfo(anchor.dtype).max))


@jax.custom_jvp
def _spoiled(anchor: Array, huge: Array) -> Array:
    # Always 1, but made from both arguments so that `vmap` batches it as it does its tangent.
    return jnp.where(anchor < huge, 1, jnp.ones_like(anchor))


@_spoiled.defjvp
def _spoiled_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Multiplying by NaN would also spoil the zero cotangent of a member that nobody asked about,
    # and through it a shared input. Overflow gives inf - inf for every tangent but zero.
    one, huge = _spoiled(*primals), jax.lax.stop_gradient(primals[1]).astype(primals[0].dtype)
    tangent = tangents[0] * one
    return one, tangent * huge * huge * huge - tangent * huge * huge * huge
