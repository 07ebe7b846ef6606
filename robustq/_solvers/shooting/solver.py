"""The `Shooting` solver."""

from numbers import Integral, Real

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from ..._model.problem import Problem
from ..solution import AbstractSolver, Outcome, Scalar
from ..status import Status
from .budget import budget_of, spend
from .outcome import Found, audit, outcome_of
from .survey import stations_of
from .system import System, system_of

# Beyond this score the density times a clipped gap underflows.
_MAX_REACH = 30.0
_STATIONS = 2048
_NEGLIGIBLE_TAIL = 1e-12
_ACCEPTED_RESIDUAL = 1e-6


class Shooting(AbstractSolver):
    """Solves the optimality conditions as an ODE, to cross-check `ProjectedGradient`.

    It needs float64 and has first derivatives. It takes a constant `Floor`, a `Cap` and
    `ValueAtRisk`, and claims and kernels of up to 50 atoms; it refuses the rest.

    Attributes:
        resolution: Multiplies the number of points at which the free curve is searched for dips.
        tolerance: The relative error in the budget at which the search for λ stops.
        max_steps: The most multipliers to try.
    """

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

    def search(self, problem: Problem, log_multiplier: Scalar | None) -> tuple[Found, Array]:
        system = system_of(problem)

        def attempt(reach: Scalar) -> Found:
            budget = budget_of(system, problem.x, log_multiplier, reach)
            stations = stations_of(system, reach, 2 * round(_STATIONS / 2 * self.resolution))
            limits = self.tolerance, self.max_steps
            trial, steps = spend(system, stations, budget, log_multiplier, *limits)
            return audit(system, trial, budget, log_multiplier is not None, reach, steps)

        def widen(carry: tuple) -> tuple:
            reach, _, _ = carry
            found = attempt(reach)
            again = found.budget.feasible & (found.tails > _NEGLIGIBLE_TAIL) & (reach < _MAX_REACH)
            return jnp.minimum(1.5 * reach, _MAX_REACH), found, again

        reach = _first_reach(system)
        # The loop starts from a blank result so that `attempt` is traced and compiled only once.
        attempt = jax.jit(attempt)
        # Hoisting code out of loops nested this deep would double XLA's time to compile them.
        with set_xla_metadata(_xla_disable_loop_instr_hoisting="true"):
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, reach))
            _, found, _ = jax.lax.while_loop(lambda carry: carry[2], widen, (reach, blank, True))
        return found, _status(system, found)

    def finish(self, problem: Problem, log_multiplier: Scalar | None, found: Found) -> Outcome:
        system = system_of(problem)
        return outcome_of(system, problem.x, log_multiplier, found, len(problem.constraints))


def _first_reach(system: System) -> Scalar:
    """The largest score to integrate to. Prices shift the mass by the slope of log ρ."""
    log_prices = system.kernel.log_at_score(jnp.array([8.0, 9.0]))
    return jnp.minimum(10 + jnp.nan_to_num(log_prices[1] - log_prices[0]), _MAX_REACH)


def _status(system: System, found: Found) -> Array:
    # The cheapest payoff is no answer if it leaves nothing, and nothing is infinitely bad.
    ruined = (system.pole >= jnp.min(found.trial.flats.level)) & found.budget.exhausted
    ruined &= ~jnp.isfinite(system.utility.u(system.lowest))
    converged = found.trial.success & (found.residual < _ACCEPTED_RESIDUAL)
    verdicts = [
        (~found.budget.feasible | ruined, Status.INFEASIBLE),
        (found.tails > _NEGLIGIBLE_TAIL, Status.HEAVY_TAILS),
        (~converged | jnp.isnan(found.tails), Status.NOT_CONVERGED),
    ]
    return jnp.select([flag for flag, _ in verdicts], [code.value for _, code in verdicts])
