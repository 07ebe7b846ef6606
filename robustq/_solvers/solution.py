"""The result of a solve, and what a solver must hand over to make one."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._model.dependence.base import AbstractDependence
from .._model.display import call, shown
from .._model.distributions.base import AbstractDistribution
from .._model.distributions.padding import padded
from .._model.part import with_fields
from .._model.problem import Problem
from .._numerics import normal
from .._numerics.arrays import refuse_masked
from .._xla import tracing
from .._xla.compiled import compiled
from .failure import isolated
from .status import Status

Scalar = Float[Array, ""]

# Points are evaluated in batches of one of these lengths: a few, a curve to plot, or many.
_BATCH_LENGTHS = (32, 2048, 16_384)
# Each batch builds the grid again. Beyond so many, that would outweigh a compilation.
_MOST_BATCHES = 8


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

    takes_stand_ins: ClassVar[bool] = True
    """Whether it takes padded samples, and a `ModerateCorrelation`, for the user's own parts."""

    def check(self, problem: Problem) -> None:
        """Raise `ValueError` if the problem's numbers, before they are traced, rule it out."""

    @abc.abstractmethod
    def search(self, problem: Problem, log_multiplier: Scalar | None) -> tuple[Any, Array]:
        """Find the optimum, for the budget or for a given multiplier; never differentiated.

        Returns any pytree for `finish`, and the status.
        """

    @abc.abstractmethod
    def finish(self, problem: Problem, log_multiplier: Scalar | None, found: Any) -> Outcome:
        """Turn what `search` found into results that are differentiable in the arguments."""


class Solution(eqx.Module):
    """The optimal terminal wealth and what it is worth; made by `solve`.

    After a failure every result is NaN. `certainty_equivalent` and `cost` are money, and `value`
    and the two cases are utility. Under `jax.vmap` each has the batch's axes in front.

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

    Example:
        >>> solution = rq.solve(problem)
        >>> print(solution.message, f"{solution.value:.1f}", f"{solution.cost:.2f}")
        solved -1691.2 7.66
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
    # The parts as the solver saw them: a claim that took long to work out, and any dependence.
    _tabulated_claim: AbstractDistribution | None = eqx.field(repr=False, default=None)
    _searched_dependence: AbstractDependence | None = eqx.field(repr=False, default=None)

    def __repr__(self) -> str:
        names = ["certainty_equivalent", "value", "worst_case", "best_case", "multiplier", "cost"]
        if getattr(self.shadow_prices, "size", 0):
            names.append("shadow_prices")
        results = {name: shown(getattr(self, name)) for name in names}
        # A derivative or a `jax.eval_shape` of a solution has no status that could be read.
        is_code = eqx.is_array(self.status) and self.status.dtype.kind == "i"
        if isinstance(self.status, Tracer) or not is_code:
            return call("Solution", results)
        solved = np.asarray(self.status) == Status.SUCCESS.value
        if solved.ndim:
            return call("Solution", {"solved": f"{solved.sum()} of {solved.size}", **results})
        if solved:
            return call("Solution", results)
        status = Status(np.asarray(self.status).item())
        return call("Solution", {"status": status.name, "message": repr(status.message)})

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the solve succeeded. Check it after `throw=False`, `jit` or `vmap`."""
        if isinstance(self.status, Tracer):
            return self.status == Status.SUCCESS.value
        return jax.device_put(np.asarray(self.status) == Status.SUCCESS.value)

    @property
    def message(self) -> str:
        """`status` in words; for a batch, each status that occurs."""
        return "; ".join(Status(code).message for code in np.unique(self.status))

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        """The law of the portfolio's terminal wealth: Q(p), the paper's unknown.

        Args:
            p: Probabilities from 0 to 1, in any shape.

        Returns:
            The wealth, in money, that is not exceeded with probability `p`. It leaves out the
            claim, and is NaN for a `p` out of range.

        Example:
            >>> [round(q, 1) for q in rq.solve(problem).quantile([0.1, 0.5, 0.9]).tolist()]
            [0.0, 3.3, 31.9]
        """
        return _evaluate(self, _Points.PROBABILITIES, p)

    def payoff(self, rho: ArrayLike) -> Float[Array, "*shape"]:
        """The terminal wealth in each state of the market. Choose it to plot or buy the payoff.

        Args:
            rho: Values of the pricing kernel at the horizon, 0 or more; low in good markets.

        Returns:
            The wealth, in money, in those states. It leaves out the claim.

        Example:
            >>> [round(q, 1) for q in rq.solve(problem).payoff([0.8, 1.0]).tolist()]
            [18.6, 0.0]
        """
        return _evaluate(self, _Points.KERNEL_VALUES, rho)

    def slack(self, p: ArrayLike) -> Float[Array, "*shape"]:
        """G(p), the paper's H - λη. Choose it to see why Q is flat where it is.

        Args:
            p: Probabilities from 0 to 1, in any shape.

        Returns:
            The value lost, net of the cost, per unit of wealth added from `p` upwards. It is never
            negative, and it is zero wherever Q rises.

        Example:
            >>> (rq.solve(problem).slack([0.1, 0.9]) > 0).tolist()
            [True, False]
        """
        return _evaluate(self, _Points.PROBABILITIES, p, slack=True)


def wealth_at_score(solution: Solution, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Q(Φ(z)): the quantile without the rounding of p near 1."""
    return _evaluate(solution, _Points.SCORES, z)


def knots(solution: Solution) -> Float[Array, " knots"]:
    """Scores in rising order between which Q is smooth."""
    return _curve(solution).knots()


def as_solved(solution: Solution) -> Solution:
    """`solution` with the problem that its solver saw, in a form that shares compiled code."""
    parts = {"claim": solution._tabulated_claim, "dependence": solution._searched_dependence}
    problem = with_fields(solution.problem, {k: v for k, v in parts.items() if v is not None})
    bare = {"problem": padded(problem), "_tabulated_claim": None, "_searched_dependence": None}
    return with_fields(solution, bare)


def _curve(solution: Solution) -> AbstractCurve:
    return solution._curve.completed(isolated(as_solved(solution).problem, solution.success))


class _Points(enum.IntEnum):
    """What the points at which a solution is evaluated are."""

    SCORES = 0
    PROBABILITIES = 1
    KERNEL_VALUES = 2


def _evaluate(solution: Solution, kind: _Points, points: ArrayLike, slack: bool = False) -> Array:
    """Outside `jit`, one executable serves every kind of points and nearly every number of them."""
    dtype, solution = solution.value.dtype, as_solved(solution)
    refuse_masked(points)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(points)):
        return _at_points(solution, kind, jnp.asarray(points, dtype), slack)
    points, enclosing = np.asarray(points, dtype), tracing.enclosing()
    if enclosing:
        return _at_points(solution, kind, points, slack)
    count = points.size
    length = next((each for each in _BATCH_LENGTHS if _MOST_BATCHES * each >= count), count)
    batches = np.full((max(-(-count // length), 1), length), 0.5, dtype)
    batches.flat[:count] = points.ravel()
    found = [_at_points(solution, np.int32(kind), batch, slack) for batch in batches]
    results = np.concatenate(found, axis=-1)
    return jax.device_put(results[..., :count].reshape(results.shape[:-1] + points.shape))


@compiled(quick=True)
def _at_points(solution: Solution, kind: Any, points: Any, slack: bool) -> Array:
    if solution.status.ndim:
        return eqx.filter_vmap(lambda member: _at_points(member, kind, points, slack))(solution)

    def score_of_kernel(rho: Array) -> Array:
        kernel = solution.problem.market.kernel().prepared()
        return jnp.where(rho >= 0, -kernel.score_of(rho), jnp.nan)

    to_score, flat = [lambda z: z, normal.score, score_of_kernel], points.ravel()
    z = to_score[kind](flat) if isinstance(kind, _Points) else jax.lax.switch(kind, to_score, flat)
    valid, curve = ~jnp.isnan(z), _curve(solution)
    result = (curve.slack if slack else curve.wealth)(jnp.where(valid, z, 0))
    # A failed member's cost is the NaN whose derivatives are NaN too.
    result = jnp.where(solution.success, jnp.where(valid, result, jnp.nan), solution.cost)
    return result.reshape(points.shape)
