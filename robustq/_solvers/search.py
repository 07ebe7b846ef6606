"""A solve in two halves, so that the costly one is compiled once for each structure of problem.

`search` finds the optimum and is never differentiated. Its one executable serves `solve`, `grad`,
`vmap`, sweeps, prices and calibration. `solution_of` adds the derivatives, from the optimality
conditions at what was found, and is small.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._model.distributions.base import AbstractDistribution
from .._model.distributions.padding import padded
from .._model.distributions.piecewise import PiecewiseLinear
from .._model.part import in_one_precision, is_valid, with_fields
from .._model.problem import Problem
from .._xla import tracing
from .._xla.compiled import compiled
from .._xla.structure import Packed
from .failure import constant, isolated, not_a_number
from .solution import AbstractSolver, Scalar, Solution
from .status import Status


class Searched(NamedTuple):
    """The result of `search`. The solution has no derivatives yet, and no `problem`."""

    found: Packed
    solution: Solution


def solved(problem: Problem, multiplier: Scalar | None, solver: AbstractSolver) -> Solution:
    """The solution for the budget, or for a `multiplier` if there is one. It does not raise."""
    problem = in_one_precision(problem)
    inputs = (padded_for(solver, problem), multiplier)
    enclosing = tracing.enclosing()
    if not tracing.is_eager(enclosing):
        solution = _search_and_finish(*inputs, solver)
    elif tracing.only_maps(enclosing):
        solution = search(*inputs, solver).solution
    else:
        solution = _differentiable(inputs, solver, search(*constant(inputs), solver))
    return with_fields(solution, {"problem": problem})


def solution_of(problem: Problem, solver: AbstractSolver, searched: Searched) -> Solution:
    """The solution for the budget, where `search` has already been run on the padded problem."""
    solution = _differentiable((padded_for(solver, problem), None), solver, searched)
    return with_fields(solution, {"problem": problem})


def padded_for(solver: AbstractSolver, problem: Problem) -> Problem:
    """The problem as `search` takes it."""
    return padded(problem) if solver.takes_padding else problem


@compiled(looped=True)
def search(problem: Problem, multiplier: Scalar | None, solver: AbstractSolver) -> Searched:
    """Find the optimum of a padded problem, through whose arrays no derivative may pass."""
    tabulated = _with_tables(problem)
    found, status = _find(tabulated, multiplier, solver, is_valid(problem))
    return Searched(Packed.of(found), _finish(tabulated, multiplier, solver, found, status))


@compiled
def _search_and_finish(
    problem: Problem, multiplier: Scalar | None, solver: AbstractSolver
) -> Solution:
    """Both halves, for a caller's own program."""
    found, status = _find(*constant((problem, multiplier)), solver, is_valid(problem))
    return _finish(problem, multiplier, solver, found, status)


@compiled(quick=True)
def _differentiable(
    inputs: tuple[Problem, Scalar | None], solver: AbstractSolver, searched: Searched
) -> Solution:
    return _as_function_of(inputs, solver=solver, searched=searched)


@eqx.filter_custom_jvp
def _as_function_of(
    inputs: tuple[Problem, Scalar | None], *, solver: AbstractSolver, searched: Searched
) -> Solution:
    """The search has the values already, so `_finish` is compiled again only for derivatives."""
    return searched.solution


@_as_function_of.def_jvp
def _as_function_of_jvp(
    primals: tuple[Any], tangents: tuple[Any], *, solver: AbstractSolver, searched: Searched
) -> tuple[Solution, Solution]:
    found, status = searched.found.unpacked(), searched.solution.status

    def finish(inputs: tuple[Problem, Scalar | None]) -> Solution:
        return _finish(*inputs, solver, found, status)

    return eqx.filter_jvp(finish, primals, tangents)


def _log(multiplier: Scalar | None, problem: Problem) -> Scalar | None:
    return None if multiplier is None else jnp.log(multiplier.astype(problem.x.dtype))


def _with_tables(problem: Problem) -> Problem:
    """`problem` with each law in its claim that is slow to prepare replaced by its table."""

    def is_slow(node: Any) -> bool:
        return getattr(type(node), "_slow_to_prepare", False)

    claim = jax.tree.map(
        lambda x: x.prepared() if is_slow(x) else x, problem.claim, is_leaf=is_slow
    )
    return with_fields(problem, {"claim": claim})


def _holds_table(claim: AbstractDistribution) -> bool:
    nodes = jax.tree.leaves(claim, is_leaf=lambda node: isinstance(node, PiecewiseLinear))
    return any(isinstance(node, PiecewiseLinear) for node in nodes)


def _find(
    problem: Problem, multiplier: Scalar | None, solver: AbstractSolver, valid: Bool[Array, ""]
) -> tuple[Any, Int[Array, ""]]:
    """What the solver finds, and the status, which also says if the problem is not `valid`."""
    log_multiplier = _log(multiplier, problem)
    if log_multiplier is not None:
        valid &= jnp.isfinite(log_multiplier)
    found, status = solver.search(problem, log_multiplier)
    return found, jnp.where(valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)


def _finish(
    problem: Problem,
    multiplier: Scalar | None,
    solver: AbstractSolver,
    found: Any,
    status: Int[Array, ""],
) -> Solution:
    """The results, differentiable in `problem` and `multiplier`, and NaN after a failure."""
    success, inputs = status == Status.SUCCESS.value, (problem, _log(multiplier, problem))
    problem, log_multiplier = isolated(inputs, success)
    problem = _with_tables(problem)
    outcome = solver.finish(problem, log_multiplier, found)
    nan = not_a_number(inputs, success)
    results = outcome._asdict() | {"multiplier": jnp.exp(outcome.log_multiplier)}
    del results["curve"], results["steps"]
    return Solution(
        **{name: jnp.where(success, result, nan) for name, result in results.items()},
        steps=outcome.steps,
        status=status,
        problem=None,  # pyright: ignore[reportArgumentType]
        _curve=outcome.curve,
        _tabulated_claim=problem.claim if _holds_table(problem.claim) else None,
    )
