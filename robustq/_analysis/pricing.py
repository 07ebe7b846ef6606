"""The cash today that is as good as the claim.

It is found as the budget at which the problem without the claim reaches a goal: the certainty
equivalent with the claim. Certainty equivalents are ordinary numbers even where values overflow.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Int

from .._model.constraints import is_total
from .._model.distributions.elementary import Constant, Uniform
from .._model.distributions.padding import padded
from .._model.part import with_fields
from .._model.problem import Problem
from .._solvers.failure import constant, isolated, not_a_number
from .._solvers.feasibility.cheapest import minimum_budget
from .._solvers.search import padded_for
from .._solvers.solution import AbstractSolver, Scalar, Solution
from .._solvers.solve import DEFAULT_SOLVER, solve
from .._solvers.status import ConvergenceError, InfeasibleError
from .._xla import tracing
from .._xla.compiled import compiled

Code = Int[Array, ""]
_FOUND, _SEARCHING, _TOO_BAD, _TOO_GOOD, _FAILED = range(5)

# Newton's method needs about five solves, and bisection down to rounding about fifty.
_MAX_STEPS = 80
# Near the least budget the certainty equivalent is steep, so the bracket closes in by this factor.
_SHRINK = 30
# As powers of the machine's epsilon: the narrowest bracket, and the gap that counts as none. The
# second is about the solver's own error.
_NARROWEST, _TOLERANCE = 0.75, 0.6
# A certainty equivalent near zero is still rounded like 1 / risk aversion, by this many epsilons.
_ROUNDING = 64


def indifference_price(
    problem: Problem, solver: AbstractSolver = DEFAULT_SOLVER, *, throw: bool = True
) -> Scalar:
    """Find the c for which the budget x + c without the claim is as good as x with it.

    Choose it to price a claim that the market does not: it is the least that the investor would
    take for it today. The constraints hold on both sides.

    Args:
        problem: The investor who holds the claim.
        solver: As for `solve`.
        throw: Whether a failure raises. If not, and always under `jit` or `vmap`, it gives NaN.

    Returns:
        The price, in money today. It is negative for a liability.

    Raises:
        InfeasibleError: There is no such c, or the problem itself is infeasible.

    Example:
        >>> print(f"{rq.indifference_price(problem):.3f}")
        0.855
    """
    solution = solve(problem, solver, throw=throw)
    inputs = (padded_for(solver, without_claim(solution.problem)), solution.certainty_equivalent)
    if tracing.is_concrete(fixed := constant(inputs)):
        budget, code = _search_by_calls(*fixed, solver)
        budget = _with_derivatives(inputs, budget, code, solver)
    else:
        budget, code = _budget_in_one_program(inputs, solver=solver)
    if throw and not isinstance(code, Tracer) and int(code) != _FOUND:
        raise _explain(int(code), constant(solution))
    return _price(padded(solution.problem), budget, code)


def without_claim(problem: Problem) -> Problem:
    """The same investor, market and constraints, with no claim.

    A `Uniform` claim can be 0, and so needs no other compiled search. All others share the simplest
    one: with no claim the dependence is of no account, and total wealth is the portfolio's.
    """
    zero = jax.device_put(np.zeros(problem.x.shape, problem.x.dtype))
    if type(problem.claim) is Uniform:
        return with_fields(problem, {"claim": Uniform(zero, zero)})
    constraints = tuple(
        with_fields(each, {"total": False}) if is_total(each) else each
        for each in problem.constraints
    )
    simplest = {"claim": Constant(zero), "dependence": None, "constraints": constraints}
    return with_fields(problem, simplest)


@compiled(quick=True)
def _price(problem: Problem, budget: Scalar, code: Code) -> Scalar:
    found = code == _FOUND
    return jnp.where(found, budget - problem.x, not_a_number(problem, found))


class _Limits(NamedTuple):
    """What stays the same during the search. All are amounts of money."""

    goal: Scalar
    least_budget: Scalar
    scale: Scalar
    narrowest: Scalar
    tolerance: Scalar


class _Bracket(NamedTuple):
    """The budget to try next, its `surplus` over the least, and surpluses below and above it."""

    budget: Scalar
    surplus: Scalar
    low: Scalar
    high: Scalar
    code: Code
    steps: Int[Array, ""]

    def is_open(self) -> Any:
        return (self.code == _SEARCHING) & (self.steps < _MAX_STEPS)


def _search_by_calls(problem: Problem, goal: Scalar, solver: AbstractSolver) -> tuple[Scalar, Code]:
    """The search as a loop in Python, around the executable that `solve` has compiled."""
    limits, bracket = _start(problem, goal)
    while jax.tree.map(np.asarray, bracket).is_open():
        bracket = _step(bracket, limits, _solve_at(problem, bracket.budget, solver))
    return bracket.budget, bracket.code


def _search_in_one_program(
    problem: Problem, goal: Scalar, solver: AbstractSolver
) -> tuple[Scalar, Code]:
    """The same search as a loop of JAX's, for `jit` and `vmap`."""
    limits, start = _start(problem, goal)
    end = jax.lax.while_loop(
        _Bracket.is_open,
        lambda bracket: _step(bracket, limits, _solve_at(problem, bracket.budget, solver)),
        start,
    )
    return jnp.where(end.code == _FOUND, end.budget, problem.x), end.code


def _solve_at(problem: Problem, budget: Scalar, solver: AbstractSolver) -> Solution:
    return solve(with_fields(problem, {"x": budget}), solver, throw=False)


@compiled(quick=True)
def _start(problem: Problem, goal: Scalar) -> tuple[_Limits, _Bracket]:
    least, eps = minimum_budget(problem), float(jnp.finfo(goal.dtype).eps)
    scale = problem.x + jnp.abs(goal)
    rounding = _ROUNDING * eps / problem.utility.log_marginal(goal)[1]
    tolerance = eps**_TOLERANCE * scale + jnp.maximum(rounding, 0)
    # Without a claim, wealth and so its certainty equivalent lie between zero and any cap.
    caps = [restriction.cap for restriction in problem.restrictions()]
    ceiling = jnp.array([jnp.inf, *(cap for cap in caps if cap is not None)], goal.dtype).min()
    beyond = {_TOO_BAD: goal < -tolerance, _TOO_GOOD: goal > ceiling + tolerance}
    surplus = jnp.where(problem.x > least, problem.x - least, scale)
    bracket = _Bracket(
        budget=least + surplus,
        surplus=surplus,
        low=jnp.zeros_like(goal),
        high=jnp.full_like(goal, jnp.inf),
        code=_first({_FAILED: ~jnp.isfinite(goal), **beyond}),
        steps=jnp.int32(0),
    )
    return _Limits(goal, least, scale, eps**_NARROWEST * scale, tolerance), bracket


@compiled(quick=True)
def _step(bracket: _Bracket, limits: _Limits, solution: Solution) -> _Bracket:
    """Newton's step from the `solution` at the bracket's budget, or else bisection."""
    surplus, gap = bracket.surplus, limits.goal - solution.certainty_equivalent
    newton = surplus + gap / _slope(solution, solution.success)
    low, high = jnp.where(gap > 0, surplus, bracket.low), jnp.where(gap > 0, bracket.high, surplus)
    halfway = jnp.minimum((low + high) / 2, 2 * low + limits.scale)
    fallback = jnp.where(low == 0, high / _SHRINK, halfway)
    # A bracket can close first, where the solver's own error exceeds the tolerance.
    found = (jnp.abs(gap) <= limits.tolerance) | ((low > 0) & (high - low <= limits.narrowest))
    code = _first({_FAILED: ~solution.success, _FOUND: found, _TOO_BAD: high <= limits.narrowest})
    inside = (newton > low) & (newton < high)
    surplus = jnp.where(inside, newton, jnp.where(found, surplus, fallback))
    return _Bracket(limits.least_budget + surplus, surplus, low, high, code, bracket.steps + 1)


def _slope(solution: Solution, usable: Bool[Array, ""]) -> Scalar:
    """The certainty equivalent's derivative in the budget, λ / u'; 1 where not `usable`."""
    utility = isolated(solution.problem.utility, usable)
    log_marginal = utility.log_marginal(jnp.where(usable, solution.certainty_equivalent, 1))[0]
    return jnp.exp(jnp.where(usable, solution.log_multiplier - log_marginal, 0))


def _first(endings: dict[int, Array]) -> Code:
    """The first code whose condition holds."""
    return jnp.select(list(endings.values()), list(endings), _SEARCHING).astype(jnp.int32)


def _with_derivatives(
    inputs: tuple[Problem, Scalar], budget: Scalar, code: Code, solver: AbstractSolver
) -> Scalar:
    """The `budget` that was found, as a differentiable function of the problem and the goal.

    Newton's steps from a root go nowhere, but n of them make its first 2ⁿ - 1 derivatives right.
    """
    problem, goal = inputs
    if int(code) == _FOUND:
        for _ in range(tracing.order(tracing.enclosing()).bit_length()):
            budget = _step_of_no_length(budget, goal, _solve_at(problem, budget, solver))
    return budget


@compiled(quick=True)
def _step_of_no_length(budget: Scalar, goal: Scalar, solution: Solution) -> Scalar:
    gap = goal - solution.certainty_equivalent
    return budget + (gap - jax.lax.stop_gradient(gap)) / _slope(solution, solution.success)


@eqx.filter_custom_jvp
def _implicit_budget(
    inputs: tuple[Problem, Scalar], *, solver: AbstractSolver
) -> tuple[Scalar, Code]:
    """The budget at which a problem has a given certainty equivalent."""
    return _search_in_one_program(*inputs, solver)


@_implicit_budget.def_jvp
def _implicit_budget_jvp(
    primals: tuple[Any], tangents: tuple[Any], *, solver: AbstractSolver
) -> tuple[Any, Any]:
    """The implicit function theorem, on the gap between the goal and the certainty equivalent."""
    budget, code = _implicit_budget(*primals, solver=solver)
    found = code == _FOUND

    def gap(inputs: tuple[Problem, Scalar]) -> tuple[Scalar, Scalar]:
        problem, goal = isolated(inputs, found)
        solution = _solve_at(problem, budget, solver)
        return goal - solution.certainty_equivalent, _slope(solution, found)

    (_, slope), (change, _) = eqx.filter_jvp(gap, primals, tangents)
    return (budget, code), (jnp.where(found, change, 0) / slope, None)


@compiled
def _budget_in_one_program(
    inputs: tuple[Problem, Scalar], *, solver: AbstractSolver
) -> tuple[Scalar, Code]:
    return _implicit_budget(inputs, solver=solver)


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
