"""The `Shooting` solver."""

from numbers import Integral, Real
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from ..._model.distributions.compound.law import Compound
from ..._model.problem import Problem
from ..solution import AbstractSolver, Outcome, Scalar
from ..status import Status
from .curve import ShootingCurve
from .multiplier import Affordability, FirstGuess, MultiplierSearch
from .results import NEGLIGIBLE_TAIL, Inputs, Results, results_of
from .scan import ScanPoints
from .scope import check_scope, is_within_scope
from .system import Flag, Index, System

# The range of scores is [-reach, reach]. At the first reach the normal density is 1e-22, which
# leaves ten digits for the integrands to grow by. At the last, times exp(-MAX_LOG_RATIO), it is
# about to underflow.
_FIRST_REACH, _REACH_GROWTH, _MAX_REACH = 10.0, 1.5, 30.0
# About a hundred to each unit of score.
_SCAN_POINTS = 2048
# The agreement that `robustq compare` asks for by default. A usual residual is below 1e-10.
_ACCEPTED_RESIDUAL = 1e-6


class _Found(NamedTuple):
    """What a search over one range of scores found."""

    results: Results
    affordability: Affordability
    guess: FirstGuess
    converged: Flag
    trials: Index


class _Widening(NamedTuple):
    reach: Scalar  # For the next search.
    found: _Found
    again: Flag


class Shooting(AbstractSolver):
    """Solves the paper's optimality conditions (3.24) as an ODE, to check the default solver.

    Choose it for a second opinion: it shares neither grid nor iteration with `ProjectedGradient`,
    and is slower. It needs float64, and has first derivatives. It takes a constant `Floor`, a `Cap`
    and `ValueAtRisk` on the portfolio, and a claim and a kernel that are smooth but for 50 jumps or
    kinks. Under a `Correlation` within ±0.95 it takes any claim. Anything else raises a
    `ValueError` that says why.

    Args:
        resolution: Multiplies the number of points at which the free curve is searched for dips.
        tolerance: The relative error in the budget at which the search for λ stops.
        max_steps: The most values of λ to try.

    Example:
        >>> solution = rq.solve(problem, rq.Shooting())
        >>> print(f"{solution.multiplier:.4f}, {rq.solve(problem).multiplier:.4f}")
        20.9637, 20.9637
    """

    takes_stand_ins: ClassVar[bool] = False  # Its limit on atoms counts the user's own.

    resolution: float = eqx.field(static=True, default=1.0)
    tolerance: float = eqx.field(static=True, default=1e-10)
    max_steps: int = eqx.field(static=True, default=200)

    def __check_init__(self) -> None:
        for name, kind, low, high in [
            ("resolution", Real, 0.125, 256),
            ("tolerance", Real, 1e-14, _ACCEPTED_RESIDUAL),
            ("max_steps", Integral, 1, 10_000),
        ]:
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, kind) or not low <= value <= high:  # pyright: ignore[reportOperatorIssue]
                what = "a whole number" if kind is Integral else "a number"
                raise ValueError(
                    f"Shooting: {name} must be {what} from {low:,} to {high:,}, got {value!r:.80}"
                )

    def check(self, problem: Problem) -> None:
        # The structure is checked when `search` is traced. But by then a dependence's numbers are
        # unknown, and a `Compound` is a table without a name.
        laws = jax.tree.leaves(problem.claim, is_leaf=lambda node: isinstance(node, Compound))
        if problem.dependence is not None or any(isinstance(law, Compound) for law in laws):
            check_scope(problem)

    def search(self, problem: Problem, log_multiplier: Scalar | None) -> tuple[_Found, Array]:
        check_scope(problem)
        system = System.of(problem)
        inputs = Inputs(system, problem.x, log_multiplier)
        is_infinite = system.objective.is_infinite()
        within_scope = is_within_scope(problem, system.objective)
        max_trials = jnp.where(within_scope & ~is_infinite, self.max_steps, 0)

        @jax.jit
        def search_within(reach: Scalar) -> _Found:
            x = problem.x if log_multiplier is None else None
            affordability = Affordability.of(system, x, reach)
            # An even number keeps the points off the median, where many laws have a break.
            points = ScanPoints.of(system, reach, 2 * round(_SCAN_POINTS / 2 * self.resolution))
            guess = FirstGuess.of(points, affordability)
            optimum, converged, trials = MultiplierSearch(
                system, points, affordability, guess
            ).optimum(log_multiplier, self.tolerance, max_trials)
            results = results_of(inputs, optimum, affordability, guess, len(problem.constraints))
            return _Found(results, affordability, guess, converged, trials)

        def widen(state: _Widening) -> _Widening:
            found = search_within(state.reach)
            again = (found.results.reported_tail > NEGLIGIBLE_TAIL) & (state.reach < _MAX_REACH)
            reach = jnp.minimum(_REACH_GROWTH * state.reach, _MAX_REACH)
            return _Widening(reach, found, again & (found.trials > 0))

        reach = _first_reach(system)
        # Hoisting code out of loops nested this deep would double XLA's time to compile them.
        with set_xla_metadata(_xla_disable_loop_instr_hoisting="true"):
            # The loop starts from a blank result, so that the search is traced and compiled once.
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search_within, reach))
            first = _Widening(reach, blank, jnp.array(True))
            found = jax.lax.while_loop(lambda state: state.again, widen, first).found
        status = _status(system, found, is_infinite)
        return found, jnp.where(within_scope, status, Status.INVALID_INPUT.value)

    def finish(self, problem: Problem, log_multiplier: Scalar | None, found: _Found) -> Outcome:
        system = System.of(problem)
        results = _differentiable(Inputs(system, problem.x, log_multiplier), found)
        return Outcome(
            curve=ShootingCurve(system, results.optimum, found.guess.wealth),
            **results.values._asdict(),
            log_multiplier=results.optimum.log_multiplier,
            shadow_prices=results.shadow_prices,
            cost=results.cost,
            residual=jnp.maximum(results.residual, results.tail),
            steps=found.trials,
        )


def _first_reach(system: System) -> Scalar:
    """A steep kernel moves the mass of the cost outwards, by the slope of log ρ in the score."""
    before, after = system.kernel.log_at_score(jnp.array([_FIRST_REACH - 2, _FIRST_REACH - 1]))
    return jnp.minimum(_FIRST_REACH + jnp.nan_to_num(after - before), _MAX_REACH)


def _status(system: System, found: _Found, is_infinite: Flag) -> Array:
    results, affordability = found.results, found.affordability
    # The cheapest payoff is no answer if it can leave nothing, and nothing is infinitely bad.
    is_ruinous = jnp.array(False)
    if (lowest := system.objective.utility.lowest_wealth()) is not None:
        is_ruinous = affordability.only_cheapest & (system.pole >= results.optimum.flats.level[0])
        is_ruinous &= ~jnp.isfinite(system.objective.utility.u(jnp.asarray(lowest, float)))
    converged = found.converged & (results.residual < _ACCEPTED_RESIDUAL)
    verdicts = [
        (~affordability.feasible | is_ruinous, Status.INFEASIBLE),
        (is_infinite | (results.tail > NEGLIGIBLE_TAIL), Status.HEAVY_TAILS),
        (~converged | jnp.isnan(results.tail), Status.NOT_CONVERGED),
    ]
    return jnp.select([flag for flag, _ in verdicts], [status.value for _, status in verdicts])


@eqx.filter_custom_jvp
def _differentiable(inputs: Inputs, found: _Found) -> Results:
    """The results that the search found. They are computed again only for their derivatives."""
    return found.results


@_differentiable.def_jvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Results, Results]:
    inputs, found = primals
    inputs = jax.tree.map(_refusing_derivative, inputs)
    fixed = found.results.optimum, found.affordability, found.guess
    constraints = found.results.shadow_prices.size
    return eqx.filter_jvp(
        lambda inputs: results_of(inputs, *fixed, constraints), (inputs,), (tangents[0],)
    )


def _refusing_derivative(leaf: object) -> object:
    """`leaf` itself, but differentiating it raises an error."""

    def refuse(*_: object) -> None:
        raise ValueError(
            "Shooting has first derivatives only; use ProjectedGradient for higher ones"
        )

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse)  # pyright: ignore[reportArgumentType]
    return identity(leaf) if eqx.is_inexact_array(leaf) else leaf
