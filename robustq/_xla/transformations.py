"""Running a `Program` under `jvp`, `grad` and `vmap` outside `jit`, without tracing it.

A call is one JAX primitive. Each of the primitive's rules calls another program, derived from the
first, whose types follow from the first's. So a derivative of any order is found in the cache by
its recipe, and is traced only if it is not there.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from . import tracing
from .looped import LoopedProgram
from .program import Program, are_on_first_device
from .structure import ArrayType, chosen, merged, negated

_call = Primitive("robustq_call")
_call.multiple_results = True


def call(program: Program, *arrays: Any) -> Sequence[Array]:
    """`program` on arrays, or on the tracers of any transformation."""
    return _call.bind(*arrays, program=program)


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

    def jvp(point: Sequence[Array], direction: Sequence[Array]) -> tuple[Any, Any]:
        fixed = chosen(point, negated(moving))

        def of_moving(*moved: Array) -> Sequence[Array]:
            return program.function(*merged(moving, moved, fixed))

        return jax.jvp(of_moving, chosen(point, moving), list(direction))

    def derivative(*arrays: Array) -> Sequence[Array]:
        return chosen(jvp(arrays[: len(moving)], arrays[len(moving) :])[1], real)

    def values_of_jvp(*point: Array) -> Sequence[Array]:
        return jvp(point, chosen(point, moving))[0]

    if tracing.order(tracing.enclosing()) > 0:
        # A further derivative must see the values as each custom rule computes them.
        values = _derived(program, ("values", moving), values_of_jvp, primals, program.outputs)
    else:
        values = call(program, *primals)
    arguments = [*primals, *chosen(tangents, moving)]
    slopes = _derived(
        program, ("jvp", moving), derivative, arguments, chosen(program.outputs, real)
    )
    whole = chosen(values, negated(real))
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in whole]
    return values, merged(real, slopes, zeros)


def _transpose(cotangents: Sequence[Any], *operands: Any, program: Program) -> list[Any]:
    """Results that nobody asked about are left out, as 0 · inf in one would spoil the rest."""
    linear = tuple(map(ad.is_undefined_primal, operands))
    asked = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    if not any(asked):
        return [None] * len(operands)
    known, unknown = chosen(operands, negated(linear)), chosen(program.inputs, linear)
    count = len(known)

    def transposed(*arrays: Array) -> Sequence[Array]:
        def of_linear(*values: Array) -> list[Array]:
            return chosen(program.function(*merged(linear, values, arrays[:count])), asked)

        structs = [array.struct() for array in unknown]
        return jax.linear_transpose(of_linear, *structs)(list(arrays[count:]))

    arguments = [*known, *chosen(cotangents, asked)]
    results = _derived(program, ("transpose", linear, asked), transposed, arguments, unknown)
    return merged(linear, results, [None] * count)


def _batch(
    axis: Any, operands: Sequence[Any], dimensions: Sequence[int | None], *, program: Program
) -> tuple[Sequence[Array], list[int | None]]:
    if all(dimension is None for dimension in dimensions):
        return call(program, *operands), [None] * len(program.outputs)
    is_concrete = not any(isinstance(operand, Tracer) for operand in operands)
    can_loop = isinstance(program, LoopedProgram) and is_concrete and axis.size > 0
    if can_loop and are_on_first_device(operands):
        return _member_by_member(program, operands, dimensions), [0] * len(program.outputs)
    mapped = jax.vmap(program.function, in_axes=tuple(dimensions))
    outputs = [output.stacked(axis.size) for output in program.outputs]
    results = _derived(program, ("vmap", tuple(dimensions)), mapped, operands, outputs)
    return results, [0] * len(outputs)


def _member_by_member(
    program: Any, operands: Sequence[Any], dimensions: Sequence[int | None]
) -> list[Array]:
    arrays = [
        operand if dimension is None else np.moveaxis(np.asarray(operand), dimension, 0)
        for operand, dimension in zip(operands, dimensions, strict=True)
    ]
    stacked = tuple(dimension is not None for dimension in dimensions)
    blocks = [
        [result[:used] for result in block] for used, block in program.blocks(arrays, stacked)
    ]
    return jax.device_put([np.concatenate(parts) for parts in zip(*blocks, strict=True)])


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
