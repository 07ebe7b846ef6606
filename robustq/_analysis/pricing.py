"""The cash today that is as good as the claim."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Int

from .._model.distributions.elementary import Constant
from .._model.part import with_fields
from .._model.problem import Problem
from .._solvers.failure import constant, isolated, not_a_number
from .._solvers.feasibility.cheapest import minimum_budget
from .._solvers.solution import AbstractSolver, Scalar, Solution
from .._solvers.solve import DEFAULT_SOLVER, solve
from .._solvers.status import ConvergenceError, InfeasibleError

_FOUND, _SEARCHING, _TOO_BAD, _TOO_GOOD, _FAILED = range(5)
_MAX_STEPS = 80

Code = Int[Array, ""]


def indifference_price(
    problem: Problem, solver: AbstractSolver = DEFAULT_SOLVER, *, throw: bool = True
) -> Scalar:
    """The c for which the budget x + c without the claim is as good as x with it.

    It is negative for a liability. The constraints hold on both sides. Where no c exists,
    `InfeasibleError` says why; with `throw=False`, and always under `jit` or `vmap`, it is NaN.
    """
    solution = solve(problem, solver, throw=throw)
    # Certainty equivalents are matched, as they are ordinary numbers where values overflow.
    inputs = (without_claim(solution.problem), solution.certainty_equivalent)
    budget, code = _budget(inputs, solver=solver)
    if throw and not isinstance(code, Tracer) and code != _FOUND:
        raise _explain(int(code), constant(solution))
    return _price(solution.problem, budget, code)


def without_claim(problem: Problem) -> Problem:
    """The same investor, market and constraints, with no claim."""
    return with_fields(problem, {"claim": Constant(jnp.zeros_like(problem.x))})


@eqx.filter_jit
def _price(problem: Problem, budget: Scalar, code: Code) -> Scalar:
    found = code == _FOUND
    return jnp.where(found, budget - problem.x, not_a_number(problem, found))


@eqx.filter_custom_jvp
def _implicit_budget(
    inputs: tuple[Problem, Scalar], *, solver: AbstractSolver
) -> tuple[Scalar, Code]:
    """The budget at which a problem has a given certainty equivalent."""
    return _search(*inputs, solver)


@_implicit_budget.def_jvp
def _budget_jvp(primals: tuple, tangents: tuple, *, solver: AbstractSolver) -> tuple[Any, Any]:
    budget, code = _implicit_budget(*primals, solver=solver)
    found = code == _FOUND

    def gap(inputs: tuple[Problem, Scalar]) -> tuple[Scalar, Scalar]:
        problem, goal = isolated(inputs, found)
        solution = _solve_at(problem, budget, solver)
        return goal - solution.certainty_equivalent, _slope(solution, found)

    (_, slope), (change, _) = eqx.filter_jvp(gap, primals, tangents)
    return (budget, code), (jnp.where(found, change, 0) / slope, None)


# Compiled apart from the claim, so that one search serves every claim.
_budget = eqx.filter_jit(_implicit_budget)


def _solve_at(problem: Problem, budget: Scalar, solver: AbstractSolver) -> Solution:
    return solve(with_fields(problem, {"x": budget}), solver, throw=False)


def _slope(solution: Solution, usable: Array) -> Scalar:
    """The certainty equivalent's derivative in the budget, λ / u'; 1 where not `usable`."""
    utility = isolated(solution.problem.utility, usable)
    log_marginal = utility.log_marginal(jnp.where(usable, solution.certainty_equivalent, 1))[0]
    return jnp.exp(jnp.where(usable, solution.log_multiplier - log_marginal, 0))


class _Search(NamedTuple):
    """Budgets, as their surplus over the least feasible one: the next to try, and a bracket."""

    surplus: Scalar
    low: Scalar
    high: Scalar
    code: Code
    steps: Int[Array, ""]


def _search(problem: Problem, goal: Scalar, solver: AbstractSolver) -> tuple[Scalar, Code]:
    """Newton's method in a bracket. Near the least budget it closes in by factors of 30."""
    least, eps = minimum_budget(problem), float(jnp.finfo(goal.dtype).eps)
    scale = problem.x + jnp.abs(goal)
    # A certainty equivalent near zero is still rounded like the risk tolerance, 1 / aversion.
    rounding = 64 * eps / problem.utility.log_marginal(goal)[1]
    smallest, tolerance = eps**0.75 * scale, eps**0.6 * scale + jnp.maximum(rounding, 0)

    def step(state: _Search) -> _Search:
        surplus = state.surplus
        solution = _solve_at(problem, least + surplus, solver)
        gap = goal - solution.certainty_equivalent
        newton = surplus + gap / _slope(solution, solution.success)
        low, high = jnp.where(gap > 0, surplus, state.low), jnp.where(gap > 0, state.high, surplus)
        middle = jnp.where(low == 0, high / 30, jnp.minimum((low + high) / 2, 2 * low + scale))
        inside = (newton > low) & (newton < high)
        # A bracket can close first, where the solver's own error exceeds the tolerance.
        found = (jnp.abs(gap) <= tolerance) | ((low > 0) & (high - low <= smallest))
        code = _first({_FAILED: ~solution.success, _FOUND: found, _TOO_BAD: high <= smallest})
        following = jnp.where(inside, newton, jnp.where(found, surplus, middle))
        return _Search(following, low, high, code, state.steps + 1)

    # Without a claim, wealth and so its certainty equivalent lie between zero and any cap.
    caps = [restriction.cap for restriction in problem.restrictions()]
    ceiling = jnp.array([jnp.inf, *(cap for cap in caps if cap is not None)], goal.dtype).min()
    beyond = {_TOO_BAD: goal < -tolerance, _TOO_GOOD: goal > ceiling + tolerance}
    start = _Search(
        jnp.where(problem.x > least, problem.x - least, scale),
        jnp.zeros_like(goal),
        jnp.full_like(goal, jnp.inf),
        _first({_FAILED: ~jnp.isfinite(goal), **beyond}),
        jnp.int32(0),
    )
    end = jax.lax.while_loop(lambda s: (s.code == _SEARCHING) & (s.steps < _MAX_STEPS), step, start)
    return jnp.where(end.code == _FOUND, least + end.surplus, problem.x), end.code


def _first(endings: dict[int, Array]) -> Code:
    """The first code whose condition holds."""
    return jnp.select(list(endings.values()), list(endings), _SEARCHING).astype(jnp.int32)


def _explain(code: int, solution: Solution) -> Exception:
    lead = (
        f"the claim has no indifference price: with it the certainty equivalent is "
        f"{float(solution.certainty_equivalent):.6g}"
    )
    least = float(minimum_budget(without_claim(solution.problem)))
    if code == _TOO_BAD:
        spare = float(solution.problem.x) - least
        return InfeasibleError(
            f"{lead}, so paying all that the budget can spare, {spare:.6g}, to be rid of it would "
            f"still be better; raise x, or price a part of the liability",
            least,
        )
    if code == _TOO_GOOD:
        return InfeasibleError(f"{lead}, which no budget reaches under the cap; raise that", least)
    return ConvergenceError(
        "the search for the indifference price failed on the problem without the claim; "
        "raise the solver's max_steps or its resolution, use float64, or add a Cap"
    )
