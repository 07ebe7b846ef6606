"""The entry points: run a solver, and turn a failure into an error or into NaN."""

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from .._model.problem import Problem
from .._numerics.arrays import as_array
from .failure import constant
from .feasibility.explanation import explain
from .projected_gradient.solver import ProjectedGradient
from .rare_states import warn_of_rare_states
from .search import solved
from .solution import AbstractSolver, Scalar, Solution
from .status import ConvergenceError, Status

DEFAULT_SOLVER = ProjectedGradient()


def solve(
    problem: Problem, solver: AbstractSolver = DEFAULT_SOLVER, *, throw: bool = True
) -> Solution:
    """Find the optimal terminal wealth for the budget `problem.x`.

    It works under `jax.jit`, `jax.vmap` and automatic differentiation. The first call for a
    structure of problem compiles the solver; later ones, in any process, reuse that code.

    Args:
        problem: The investor, the claim, the market and the constraints.
        solver: `ProjectedGradient()`, or `Shooting()` to cross-check it.
        throw: Whether a failure raises. If not, and always under `jit` or `vmap`, a failure gives
            a solution whose `success` is false and whose results are NaN.

    Returns:
        The `Solution`: the payoff, and what it is worth.

    Raises:
        InfeasibleError: No payoff within the budget meets the constraints.
        ConvergenceError: The solver stopped short of its tolerance, or the value is infinite.

    Example:
        >>> solution = rq.solve(problem)
        >>> print(f"{solution.certainty_equivalent:.2f}")
        10.59
    """
    return _run(problem, None, solver, throw)


def solve_lagrangian(
    problem: Problem,
    multiplier: ArrayLike,
    solver: AbstractSolver = DEFAULT_SOLVER,
    *,
    throw: bool = True,
) -> Solution:
    """Find the optimum for a given multiplier λ, whatever it costs.

    Choose it to follow the paper, which fixes λ first. With a budget in hand, use `solve`.

    Args:
        problem: As for `solve`, but `problem.x` is ignored.
        multiplier: λ, in utility per unit of money today; above 0.
        solver: As for `solve`.
        throw: As for `solve`.

    Returns:
        The `Solution`, whose `cost` is the budget that it spends.

    Example:
        >>> multiplier = rq.solve(problem).multiplier
        >>> print(f"{rq.solve_lagrangian(problem, multiplier).cost:.2f}")
        7.66
    """
    value = as_array(multiplier)
    is_scalar = isinstance(value, jax.Array) and value.ndim == 0
    if not is_scalar or not (isinstance(value, Tracer) or 0 < float(value) < np.inf):
        raise ValueError(f"multiplier must be one finite number above 0, got {multiplier!r:.80}")
    return _run(problem, value, solver, throw)


def _run(
    problem: Problem, multiplier: Scalar | None, solver: AbstractSolver, throw: bool
) -> Solution:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem (load reads a file), got {problem!r:.80}")
    check_solver(solver)
    if np.ndim(problem.x):
        raise ValueError("the problem is a batch; solve it with jax.vmap(solve), or use sweep")
    type(solver).check(solver, problem)  # Binding a method takes equinox a tenth of a solve.
    solution = solved(problem, multiplier, solver)
    if not isinstance(solution.status, Tracer):
        status = Status(np.asarray(solution.status).item())
        if throw:
            raise_for(status, problem)
        if status == Status.SUCCESS:
            warn_of_rare_states(problem, stacklevel=3)
    return solution


def check_solver(solver: object) -> None:
    """Raise `ValueError` unless `solver` is one."""
    if not isinstance(solver, AbstractSolver):
        raise ValueError(f"solver must be ProjectedGradient() or Shooting(), got {solver!r:.80}")


def raise_for(status: Status, problem: Problem) -> None:
    """Raise the error that goes with a failed `status`."""
    if status == Status.INFEASIBLE:
        raise explain(constant(problem))
    if status == Status.INVALID_INPUT:
        raise ValueError(status.message)
    if status != Status.SUCCESS:
        raise ConvergenceError(status.message)
