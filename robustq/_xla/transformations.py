"""Running a `Program` under `jvp`, `grad` and `vmap` outside `jit`, without tracing it.

A call is one JAX primitive. Each of the primitive's rules calls another program, derived from the
first, whose types follow from the first's. So a derivative of any order is found in the cache by
its recipe, and is traced only if it is not there.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .program import ArrayType, Program

Mask = tuple[bool, ...]

_call = Primitive("robustq_call")
_call.multiple_results = True


def call(program: Program, *arrays: Any) -> Sequence[Array]:
    """`program` on arrays, or on the tracers of any transformation."""
    return _call.bind(*arrays, program=program)


def _chosen(items: Sequence[Any], mask: Mask) -> list[Any]:
    return [item for item, keep in zip(items, mask, strict=True) if keep]


def _merged(mask: Mask, where_true: Sequence[Any], where_false: Sequence[Any]) -> list[Any]:
    sources = {True: iter(where_true), False: iter(where_false)}
    return [next(sources[flag]) for flag in mask]


def _negated(mask: Mask) -> Mask:
    return tuple(not flag for flag in mask)


def _derived(
    program: Program,
    step: Hashable,
    function: Callable[..., Sequence[Array]],
    arguments: Sequence[Any],
    outputs: Sequence[ArrayType],
) -> Sequence[Array]:
    """Call the program that `step` makes of `program`, which computes `function`."""
    inputs = tuple(map(ArrayType.of, arguments))
    if (step, inputs) not in program.derived:

        def exactly_typed(*arrays: Array) -> list[Array]:
            results = zip(function(*arrays), outputs, strict=True)
            return [jnp.asarray(result, wanted.dtype) for result, wanted in results]

        strong = [ArrayType(output.shape, output.dtype) for output in outputs]
        recipe = (*program.recipe, step, inputs)
        program.derived[step, inputs] = Program(
            exactly_typed, inputs, strong, program.origin, recipe
        )
    return call(program.derived[step, inputs], *arguments)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, program: Program
) -> tuple[Sequence[Array], list[Any]]:
    """The values and the tangents come from two programs, so that the second can be transposed."""
    moving = tuple(type(tangent) is not ad.Zero for tangent in tangents)
    real = tuple(bool(jnp.issubdtype(output.dtype, jnp.inexact)) for output in program.outputs)

    def derivative(*arrays: Array) -> Sequence[Array]:
        point, direction = arrays[: len(moving)], arrays[len(moving) :]
        fixed = _chosen(point, _negated(moving))

        def of_moving(*moved: Array) -> list[Array]:
            return _chosen(program.function(*_merged(moving, moved, fixed)), real)

        return jax.jvp(of_moving, tuple(_chosen(point, moving)), direction)[1]

    values = call(program, *primals)
    arguments = [*primals, *_chosen(tangents, moving)]
    slopes = _derived(
        program, ("jvp", moving), derivative, arguments, _chosen(program.outputs, real)
    )
    whole = _chosen(values, _negated(real))
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in whole]
    return values, _merged(real, slopes, zeros)


def _transpose(cotangents: Sequence[Any], *operands: Any, program: Program) -> list[Any]:
    """Results that nobody asked about are left out, as 0 · inf in one would spoil the rest."""
    linear = tuple(map(ad.is_undefined_primal, operands))
    asked = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    if not any(asked):
        return [None] * len(operands)
    known, unknown = _chosen(operands, _negated(linear)), _chosen(program.inputs, linear)
    count = len(known)

    def transposed(*arrays: Array) -> Sequence[Array]:
        def of_linear(*values: Array) -> list[Array]:
            return _chosen(program.function(*_merged(linear, values, arrays[:count])), asked)

        structs = [array.struct() for array in unknown]
        return jax.linear_transpose(of_linear, *structs)(list(arrays[count:]))

    arguments = [*known, *_chosen(cotangents, asked)]
    results = _derived(program, ("transpose", linear, asked), transposed, arguments, unknown)
    return _merged(linear, results, [None] * count)


def _batch(
    axis: Any, operands: Sequence[Any], dimensions: Sequence[int | None], *, program: Program
) -> tuple[Sequence[Array], list[int | None]]:
    if all(dimension is None for dimension in dimensions):
        return call(program, *operands), [None] * len(program.outputs)
    mapped = jax.vmap(program.function, in_axes=tuple(dimensions))
    outputs = [ArrayType((axis.size, *output.shape), output.dtype) for output in program.outputs]
    results = _derived(program, ("vmap", tuple(dimensions)), mapped, operands, outputs)
    return results, [0] * len(outputs)


def _result_types(*_: Any, program: Program) -> list[ShapedArray]:
    return [ShapedArray(shape, dtype, weak_type=weak) for shape, dtype, weak in program.outputs]


_call.def_impl(lambda *arrays, program: program(*arrays))
_call.def_abstract_eval(_result_types)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.fancy_primitive_batchers[_call] = _batch
# The linear function from an eager `jax.vjp` may later be called inside `jit`.
mlir.register_lowering(
    _call,
    mlir.lower_fun(lambda *arrays, program: program.function(*arrays), multiple_results=True),
)
