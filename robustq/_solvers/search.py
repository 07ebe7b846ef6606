"""A solve in two halves, so that the costly one is compiled once for each structure of problem.

`search` finds the optimum and is never differentiated. Its one executable serves `solve`, `grad`,
`vmap`, sweeps, prices and calibration. `solution_of` adds the derivatives, from the optimality
conditions at what was found, and is small.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._model.distributions.compound.law import Compound
from .._model.distributions.padding import padded
from .._model.distributions.samples import Empirical
from .._model.part import in_one_precision, is_valid, parts_of, with_fields
from .._model.problem import Problem
from .._xla import tracing
from .._xla.compiled import compiled
from .._xla.structure import Packed
from .failure import constant, isolated, not_a_number
from .sharing import holds_compound, with_known_cases, with_known_smoothness
from .solution import AbstractSolver, Scalar, Solution
from .status import Status


class Searched(NamedTuple):
    """The result of `search`. The solution has no derivatives yet, and no `problem`."""

    found: Packed
    solution: Solution


def solved(problem: Problem, multiplier: Scalar | None, solver: AbstractSolver) -> Solution:
    """The solution for the budget, or for a `multiplier` if there is one. It does not raise."""
    problem = in_one_precision(problem)
    inputs = (as_searched(problem, solver), multiplier)
    enclosing = tracing.enclosing()
    if not tracing.is_eager(enclosing):
        solution = _search_and_finish(*inputs, solver)
    elif tracing.only_maps(enclosing):
        solution = search(*inputs, solver).solution
    else:
        solution = _differentiable(inputs, solver, search(*constant(inputs), solver))
    return _of_problem(solution, problem, inputs[0])


def solution_of(problem: Problem, solver: AbstractSolver, searched: Searched) -> Solution:
    """The solution for the budget, where `search` has already been run `as_searched`."""
    inputs = (as_searched(problem, solver), None)
    return _of_problem(_differentiable(inputs, solver, searched), problem, inputs[0])


def as_searched(problem: Problem, solver: AbstractSolver) -> Problem:
    """The problem as `search` takes it."""
    if problem.dependence is None and not parts_of(problem, Empirical | Compound):
        return problem  # The usual case, in a third of the time.
    return with_known_cases(padded_for(solver, smoothed_for(solver, problem)))


def padded_for(solver: AbstractSolver, problem: Problem) -> Problem:
    return padded(problem) if solver.takes_stand_ins else problem


def smoothed_for(solver: AbstractSolver, problem: Problem) -> Problem:
    return with_known_smoothness(problem) if solver.takes_stand_ins else problem


def _of_problem(solution: Solution, problem: Problem, searched: Problem) -> Solution:
    """The solution with the user's problem, and with what stood in for parts of it."""
    is_tabulated = searched is not problem and holds_compound(problem.claim)
    fields = {
        "problem": problem,
        "_tabulated_claim": searched.claim if is_tabulated else None,
        "_searched_dependence": searched.dependence,
    }
    return with_fields(solution, fields)


@compiled(looped=True)
def search(problem: Problem, multiplier: Scalar | None, solver: AbstractSolver) -> Searched:
    """Find the optimum of a problem `as_searched`, through whose arrays no derivative may pass."""
    found, status = _find(problem, multiplier, solver)
    return Searched(Packed.of(found), _finish(problem, multiplier, solver, found, status))


@compiled
def _search_and_finish(
    problem: Problem, multiplier: Scalar | None, solver: AbstractSolver
) -> Solution:
    """Both halves, for a caller's own program."""
    found, status = _find(*constant((problem, multiplier)), solver)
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


def _find(
    problem: Problem, multiplier: Scalar | None, solver: AbstractSolver
) -> tuple[Any, Int[Array, ""]]:
    """What the solver finds, and the status, which also says if the problem is not valid."""
    valid, log_multiplier = is_valid(problem), _log(multiplier, problem)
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
        _tabulated_claim=None,
        _searched_dependence=None,
    )
