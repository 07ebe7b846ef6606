"""Derivatives of any function of the solution in any named parameters."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .._model import paths
from .._model.part import in_one_precision
from .._model.problem import Problem
from .._solvers.search import smoothed_for
from .._solvers.solution import AbstractSolver, Solution
from .._solvers.solve import DEFAULT_SOLVER, check_solver, raise_for, solve
from .._solvers.status import Status
from .._xla.compiled import compiled
from .._xla.tracing import recording

Names = tuple[str, ...]
Function = Callable[[list[Array]], tuple[PyTree, Any]]
Jacobian = list[list[Array]]
"""A Jacobian, by output and then by input."""


def sensitivities(
    problem: Problem,
    of: Callable[[Solution], PyTree],
    wrt: str | Iterable[str] = ("alpha", "theta", "x"),
    *,
    solver: AbstractSolver = DEFAULT_SOLVER,
) -> dict[str, PyTree]:
    """Differentiate any function of the solution in any named parameters.

    Choose it over `jax.grad` for several results or parameters at once: one solve serves them all,
    in forward or reverse mode, whichever has fewer directions. A failed solve raises as `solve`
    does; under `jit` or `vmap` it gives NaN.

    Args:
        problem: The problem at which the derivatives are taken.
        of: A function from a `Solution` to an array, or to any pytree of arrays.
        wrt: The parameters, named as for `Problem.replace`.
        solver: As for `solve`.

    Returns:
        For each name, the change in the result of `of` per unit of that parameter. It has the
        result's structure, with the parameter's shape added to the end of each array's.

    Example:
        >>> slopes = rq.sensitivities(problem, lambda s: s.value, ["alpha", "x"])
        >>> print(f"{slopes['alpha']:.2f} {slopes['x']:.2f}")
        2.71 20.96
    """
    check_problem(problem)
    check_solver(solver)
    if not callable(of):
        raise ValueError(f"of must be a function, such as lambda s: s.value, got {of!r:.80}")
    names = parameter_names(problem, wrt)
    if not names:
        raise ValueError("wrt is empty; name a parameter, such as 'alpha'")

    def observe(problem: Problem) -> tuple[PyTree, Array]:
        solution = solve(problem, solver, throw=False)
        return real_arrays(of(solution), "of"), solution.status

    # Without a jit of the whole, a new `of` reuses the compiled derivative of the solve.
    smoothed = smoothed_for(solver, in_one_precision(problem))  # Before its values are hidden.
    derivatives, status = differentiate(observe, smoothed, names)
    if not isinstance(status, Tracer):
        raise_for(Status(int(status)), problem)
    return derivatives


def check_problem(problem: Problem) -> None:
    """Raise `ValueError` unless `problem` is one `Problem`."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem (load reads a file), got {problem!r:.80}")
    if np.ndim(problem.x):
        raise ValueError("the problem is a batch; give one problem, or use jax.vmap")


def parameter_names(problem: Problem, names: str | Iterable[str]) -> Names:
    """`names` as a tuple; `ValueError` unless they stand for separate real numbers in `problem`."""
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    seen: dict[paths.Path, str] = {}
    for name in listed:
        if not isinstance(name, str):
            raise ValueError(f"a parameter's name must be text, such as 'alpha', got {name!r:.80}")
        if not eqx.is_inexact_array(paths.get(problem, name)):
            raise ValueError(f"{name!r} holds whole numbers or flags, not real numbers")
        path = paths.resolve(problem, name)
        for other, spelling in seen.items():
            if path[: len(other)] == other[: len(path)]:
                raise ValueError(f"{spelling!r} and {name!r} name the same parameter; keep one")
        seen[path] = name
    return tuple(seen.values())


def differentiate(
    function: Callable[[Problem], tuple[PyTree, Any]], problem: Problem, names: Names
) -> tuple[dict[str, PyTree], Any]:
    """The derivatives of the first result of `function`, by name, and its second result."""
    inputs = [paths.get(problem, name) for name in names]

    def of_inputs(inputs: list[Array]) -> tuple[PyTree, Any]:
        return function(paths.replace(problem, dict(zip(names, inputs, strict=True))))

    outputs, structure = jax.tree.flatten(jax.eval_shape(recording(of_inputs), inputs)[0])
    blocks, aside = (_forward if _size(inputs) <= _size(outputs) else _reverse)(of_inputs, inputs)
    return {
        name: structure.unflatten(row[column] for row in blocks)
        for column, name in enumerate(names)
    }, aside


def _forward(function: Function, inputs: list[Array]) -> tuple[Jacobian, Any]:
    """The Jacobian's block for each output and input, from one direction per input number."""
    ends = np.cumsum([array.size for array in inputs])[:-1]
    units = np.split(np.eye(_size(inputs), dtype=inputs[0].dtype), ends, axis=1)
    basis = [unit.reshape(-1, *array.shape) for unit, array in zip(units, inputs, strict=True)]
    slopes, aside = jax.vmap(
        lambda direction: jax.jvp(function, (inputs,), (direction,), has_aux=True)[1:],
        out_axes=(0, None),
    )(basis)
    return _by_input(jax.tree.leaves(slopes), tuple(array.shape for array in inputs)), aside


@compiled(quick=True)
def _by_input(slopes: list[Array], shapes: tuple[tuple[int, ...], ...]) -> Jacobian:
    """Share out each output's slopes, of which there is one for each number in the inputs."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    return [
        [
            jnp.moveaxis(block, 0, -1).reshape(slope.shape[1:] + shape)
            for block, shape in zip(jnp.split(slope, ends), shapes, strict=True)
        ]
        for slope in slopes
    ]


def _reverse(function: Function, inputs: list[Array]) -> tuple[Jacobian, Any]:
    """The same blocks, from one direction per output number."""
    result, linear, aside = jax.linearize(function, inputs, has_aux=True)

    # Output by output: else one that overflows, as λ may, would spoil the rest with 0 · inf.
    def row(index: int, output: Array) -> list[Array]:
        transposed = jax.linear_transpose(lambda v: jax.tree.leaves(linear(v))[index], inputs)
        if output.ndim == 0:
            return transposed(np.ones((), output.dtype))[0]
        basis = np.eye(output.size, dtype=output.dtype).reshape(output.size, *output.shape)
        (blocks,) = jax.vmap(transposed)(basis)
        return [block.reshape(output.shape + block.shape[1:]) for block in blocks]

    return [row(index, output) for index, output in enumerate(jax.tree.leaves(result))], aside


def _size(arrays: list[Array]) -> int:
    return sum(array.size for array in arrays)


def real_arrays(result: PyTree, function: str) -> PyTree:
    """The `result` of a user's `function` as arrays; `ValueError` unless it holds real numbers."""
    for leaf in jax.tree.leaves(result) or [result]:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            kind = getattr(leaf, "dtype", type(leaf).__name__)
            raise ValueError(
                f"{function} must return real numbers, as lambda s: (s.value, s.quantile(0.5)) "
                f"does, but its result holds {kind}"
            )
    return jax.tree.map(jnp.asarray, result)
