"""The result of a solve, and what a solver must hand over to make one."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._model.problem import Problem
from .._numerics import normal
from .._xla.compiled import compiled
from .failure import isolated
from .status import Status

Scalar = Float[Array, ""]


class AbstractCurve(eqx.Module):
    """A solver's optimal quantile, as a differentiable function of the score z = Φ⁻¹(p)."""

    def completed(self, problem: Problem) -> "AbstractCurve":
        """The curve with whatever it left out because `problem` holds it too.

        Each array that a compiled solve returns takes as long as some thousand operations.
        """
        return self

    @abc.abstractmethod
    def wealth(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """Q(Φ(z)), for any z, infinite ones included."""

    @abc.abstractmethod
    def slack(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """G(Φ(z))."""

    @abc.abstractmethod
    def knots(self) -> Float[Array, " knots"]:
        """Finite scores in rising order, repeats allowed, among them every kink and jump of Q."""


class Outcome(NamedTuple):
    """A solver's findings. After a failed search they may be any numbers."""

    curve: AbstractCurve
    value: Scalar
    worst_case: Scalar
    best_case: Scalar
    certainty_equivalent: Scalar
    log_multiplier: Scalar
    shadow_prices: Float[Array, " constraints"]
    cost: Scalar
    residual: Scalar
    steps: Int[Array, ""]


class AbstractSolver(eqx.Module):
    """A method of solution, in two halves so that a failure can be kept out of derivatives."""

    @abc.abstractmethod
    def search(self, problem: Problem, log_multiplier: Scalar | None) -> tuple[Any, Array]:
        """Find the optimum, for the budget or for a given multiplier; never differentiated.

        Returns any pytree for `finish`, and the status.
        """

    @abc.abstractmethod
    def finish(self, problem: Problem, log_multiplier: Scalar | None, found: Any) -> Outcome:
        """Turn what `search` found into results that are differentiable in the arguments."""


class Solution(eqx.Module):
    """The optimal terminal wealth and what it is worth. After a failure every result is NaN.

    Attributes:
        value: (1 - α) · `worst_case` + α · `best_case`.
        worst_case: Expected utility if the claim moves with the portfolio.
        best_case: Expected utility if the claim moves against it.
        certainty_equivalent: The sure total wealth whose utility is `value`.
        multiplier: λ, the marginal value of the budget.
        log_multiplier: log λ, which stays finite where λ overflows.
        shadow_prices: For each constraint, the value lost per unit of `wealth` that it is
            tightened by; zero if it does not bind.
        cost: The price of the payoff today.
        residual: The solver's estimate of its relative error.
        steps: The number of iterations.
        status: A `Status` code.
        problem: The problem that was solved.
    """

    value: Scalar
    worst_case: Scalar
    best_case: Scalar
    certainty_equivalent: Scalar
    multiplier: Scalar
    log_multiplier: Scalar
    shadow_prices: Float[Array, " constraints"]
    cost: Scalar
    residual: Scalar
    steps: Int[Array, ""]
    status: Int[Array, ""]
    problem: Problem = eqx.field(repr=False)
    _curve: AbstractCurve = eqx.field(repr=False)

    @property
    def success(self) -> Bool[Array, ""]:
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """`status` in words; for a batch, each status that occurs."""
        return "; ".join(Status(code).message for code in np.unique(self.status))

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        """The terminal wealth Q(p) that is not exceeded with probability `p`."""
        return _evaluate(self, "quantile", self._points(p))

    def payoff(self, rho: ArrayLike) -> Float[Array, "*shape"]:
        """The terminal wealth in the state where the pricing kernel is `rho`."""
        return _evaluate(self, "payoff", self._points(rho))

    def slack(self, p: ArrayLike) -> Float[Array, "*shape"]:
        """G(p), which is never negative, and zero wherever Q rises."""
        return _evaluate(self, "slack", self._points(p))

    def _points(self, points: ArrayLike) -> Array:
        return jnp.asarray(points, self.value.dtype)


def wealth_at_score(solution: Solution, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Q(Φ(z)): the quantile without the rounding of p near 1."""
    return _evaluate(solution, "score", z)


def knots(solution: Solution) -> Float[Array, " knots"]:
    """Scores in rising order between which Q is smooth."""
    return _curve(solution).knots()


def _curve(solution: Solution) -> AbstractCurve:
    return solution._curve.completed(isolated(solution.problem, solution.success))


@compiled(quick=True)
def _evaluate(solution: Solution, what: str, points: Array) -> Array:
    if solution.status.ndim:
        each = eqx.filter_vmap(lambda member: _evaluate(member, what, points))
        return each(solution)
    flat = points.ravel()
    if what == "payoff":
        kernel = solution.problem.market.kernel().prepared()
        z = jnp.where(flat >= 0, -kernel.score_of(flat), jnp.nan)
    else:
        z = flat if what == "score" else normal.score(flat)
    valid = ~jnp.isnan(z)
    curve = _curve(solution)
    result = (curve.slack if what == "slack" else curve.wealth)(jnp.where(valid, z, 0))
    # A failed member's cost is the NaN whose derivatives are NaN too.
    result = jnp.where(solution.success, jnp.where(valid, result, jnp.nan), solution.cost)
    return result.reshape(points.shape)
