"""The entry points: run a solver, and turn a failure into an error or into NaN."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from .._model.part import in_one_precision, is_valid
from .._model.problem import Problem
from .._numerics.arrays import as_array
from .._xla.compiled import compiled
from .failure import constant, isolated, not_a_number
from .feasibility.explanation import explain
from .projected_gradient.solver import ProjectedGradient
from .solution import AbstractSolver, Scalar, Solution
from .status import ConvergenceError, Status

DEFAULT_SOLVER = ProjectedGradient()


def solve(
    problem: Problem, solver: AbstractSolver = DEFAULT_SOLVER, *, throw: bool = True
) -> Solution:
    """The optimal terminal wealth for the budget `problem.x`.

    A failure raises `InfeasibleError` or `ConvergenceError`. With `throw=False`, and always under
    `jit` or `vmap`, it gives a solution with `success` false and NaN results instead.
    """
    return _run(problem, None, solver, throw)


def solve_lagrangian(
    problem: Problem,
    multiplier: ArrayLike,
    solver: AbstractSolver = DEFAULT_SOLVER,
    *,
    throw: bool = True,
) -> Solution:
    """The optimum for a given multiplier λ. `problem.x` is ignored; `cost` is the budget spent."""
    value = as_array(multiplier)
    scalar = isinstance(value, jax.Array) and value.ndim == 0
    if not scalar or not (isinstance(value, Tracer) or 0 < float(value) < np.inf):
        raise ValueError(f"multiplier must be one finite number above 0, got {multiplier!r:.80}")
    return _run(problem, value, solver, throw)


def _run(
    problem: Problem, multiplier: Scalar | None, solver: AbstractSolver, throw: bool
) -> Solution:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem (load reads a file), got {problem!r:.80}")
    if not isinstance(solver, AbstractSolver):
        raise ValueError(f"solver must be ProjectedGradient() or Shooting(), got {solver!r:.80}")
    if jnp.ndim(problem.x):
        raise ValueError("the problem is a batch; solve it with jax.vmap(solve), or use sweep")
    solution = _solve(problem, multiplier, solver)
    if throw and not isinstance(solution.status, Tracer):
        raise_for(Status(int(solution.status)), problem)
    return solution


def raise_for(status: Status, problem: Problem) -> None:
    """Raise the error that goes with a failed `status`."""
    if status == Status.INFEASIBLE:
        raise explain(constant(problem))
    if status == Status.INVALID_INPUT:
        raise ValueError(status.message)
    if status != Status.SUCCESS:
        raise ConvergenceError(status.message)


@compiled
def _solve(problem: Problem, multiplier: Scalar | None, solver: AbstractSolver) -> Solution:
    problem = in_one_precision(problem)
    valid = is_valid(problem)
    given = None
    if multiplier is not None:
        multiplier = multiplier.astype(problem.x.dtype)
        valid &= (multiplier > 0) & jnp.isfinite(multiplier)
        given = jnp.log(multiplier)
    found, status = solver.search(*constant((problem, given)))
    status = jnp.where(valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
    success = status == Status.SUCCESS.value
    outcome = solver.finish(*isolated((problem, given), success), found)
    nan = not_a_number((problem, multiplier), success)
    results = {
        name: jnp.where(success, result, nan)
        for name, result in outcome._asdict().items()
        if name not in ("curve", "steps")
    }
    multiplier = jnp.where(success, jnp.exp(outcome.log_multiplier), nan)
    return Solution(
        **results,
        multiplier=multiplier,
        steps=outcome.steps,
        status=status,
        problem=problem,
        _curve=outcome.curve,
    )
