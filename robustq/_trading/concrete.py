"""Working on concrete numbers without waiting for the compiler.

A strategy is a few hundred numbers, and compiling the code for it takes a thousand times as long
as running that. So the code is written for either library: it runs in NumPy when it is given NumPy
arrays, and in JAX when it is traced or has much to do.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._solvers import failure

Tree = TypeVar("Tree")


def library_of(array: Any) -> Any:
    """`numpy` or `jax.numpy`, whichever `array` belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def constant(tree: Tree) -> Tree:
    """`tree` with no derivative through it."""
    is_traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))
    return failure.constant(tree) if is_traced else tree


def while_loop(
    unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`jax.lax.while_loop`, or Python's own loop if `state` is all in NumPy."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def in_batches(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> np.ndarray:
    """A compiled `function` of equally long `arrays`, called on `size` entries at a time.

    So no other length has to be compiled. The first axis of its result runs over the entries.
    """
    count = len(arrays[0])
    batches = [np.resize(array, (max(-(-count // size), 1), size)) for array in arrays]
    return np.concatenate([function(*batch) for batch in zip(*batches, strict=True)])[:count]
