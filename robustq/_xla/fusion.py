"""Running a small search as one native function on the CPU.

XLA dispatches each operation of a loop's body on its own, which on a few hundred nodes costs more
than the arithmetic. It compiles the very smallest loops whole; here it is asked to do the same for
a whole search, when every operation in it is of a kind that allows it. Results do not depend on it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

Result = TypeVar("Result")

# The request is not a promised part of XLA, so later versions do without it until tested.
_TESTED = jax.__version_info__ < (0, 13)
# From this size on, XLA hands sums to a library that a fused function cannot call.
LARGEST_ARRAY = 4095
# These only pass an array on, or change one entry of it, so they may have any size.
_IN_PLACE = ("dynamic_update_slice", "jit", "while")
_FUSIBLE = frozenset(
    """
    abs add add_any and argmax argmin asinh bitcast_convert_type broadcast_in_dim clamp concatenate
    cond convert_element_type copy cummax cummin cumsum custom_jvp_call div dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp expm1 gather ge gt integer_pow iota is_finite jit
    le le_to log log1p logistic lt lt_to max min mul ne neg not or pad platform_index pow pvary
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem remat2 reshape rev rsqrt scan select_n
    shift_left shift_right_arithmetic sign slice split sqrt square squeeze stack stop_gradient sub
    tanh transpose unstack unvmap_all while xor
    """.split()  # noqa: SIM905
)


def fused(search: Callable[..., Result], *arguments: Any) -> Result:
    """`search(*arguments)`, which returns arrays and is never differentiated.

    On the CPU a batch is searched member by member, so that none waits for the slowest.
    """
    arrays, rest = eqx.partition(arguments, lambda leaf: eqx.is_array(leaf) and leaf.size > 0)

    @jax.jit
    def plain(arrays: Any) -> Result:
        # Nothing can read an empty array, so it is made anew here; see `_reading_all`.
        others = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype) if eqx.is_array(a) else a, rest)
        return _reading_all(arrays, search(*eqx.combine(arrays, others)))

    whole = _TESTED and _is_fusible(plain.trace(arrays).jaxpr.jaxpr)

    @sequential_vmap
    def on_cpu(arrays: Any) -> Result:
        # Without the barrier XLA would move a constant argument inside, and leave it unread.
        arrays = jax.lax.optimization_barrier(arrays)
        first, *others = jax.tree.leaves(result := plain(arrays))
        if whole:  # The mark goes to the call that made the array.
            first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.structure(result).unflatten([first, *others])

    return jax.lax.platform_dependent(arrays, cpu=on_cpu, default=plain)


def _reading_all(arrays: Any, result: Result) -> Result:
    """`result`, which now seems to depend on all of `arrays`.

    XLA aborts the process if its optimiser leaves a fused function an argument that nothing reads.
    """
    (first, *others), structure = jax.tree.flatten(result)
    checksum = sum(
        array[(0,) * array.ndim].astype(jnp.float32) for array in jax.tree.leaves(arrays)
    )
    # No small number is equal to itself plus a large one, but the compiler does not reason so.
    never = (checksum == checksum + jnp.finfo(jnp.float32).max) & (jnp.abs(checksum) < 1)
    corner = first[(slice(1),) * first.ndim]
    corner = jnp.where(never, jnp.zeros_like(corner), corner)
    first = jax.lax.dynamic_update_slice(first, corner, (0,) * first.ndim)
    return structure.unflatten([first, *others])


def _is_fusible(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [inner[platforms.index(("cpu",))]] if ("cpu",) in platforms else inner
        name = equation.primitive.name
        sizes = (getattr(variable.aval, "size", 0) for variable in equation.outvars)
        too_large = name not in _IN_PLACE and max(sizes, default=0) > LARGEST_ARRAY
        if name not in _FUSIBLE or too_large:
            return False
        if not all(map(_is_fusible, inner)):
            return False
    return True
