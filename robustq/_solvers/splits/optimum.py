"""A solver's `search` and `finish` for a problem with splits, from those for ordinary problems."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.constraints import Cap
from ..._model.problem import Problem
from ..failure import constant
from ..feasibility.cheapest import least_cost
from ..quantile_problem import Scalar, Vector
from ..solution import AbstractCurve, AbstractSolver, Outcome, Solution
from ..status import Status
from .bounds import Trial
from .derivatives import moving_split
from .family import UNANCHORED, Family, PerLimit, at_split
from .search import Merit, best_split


class Found(NamedTuple):
    """The best split, what the solver found there, and the number of splits tried."""

    trial: Trial
    findings: Any
    trials: Int[Array, ""]


class SplitCurve(AbstractCurve):
    """The optimal quantile of the ordinary problem at a split."""

    curve: AbstractCurve
    chance: PerLimit
    floor: PerLimit

    def completed(self, problem: Problem) -> AbstractCurve:
        return self.curve.completed(at_split(problem, self.chance, self.floor))

    def wealth(self, z: Vector) -> Vector:
        return self.curve.wealth(z)

    def slack(self, z: Vector) -> Vector:
        return self.curve.slack(z)

    def knots(self) -> Float[Array, " knots"]:
        return self.curve.knots()


def problem_at_split(solution: Solution) -> Problem:
    """The problem of one solution, with each total `ValueAtRisk` as the ordinary one it chose."""
    curve = solution._curve
    if not isinstance(curve, SplitCurve):
        return solution.problem
    return at_split(solution.problem, curve.chance, curve.floor)


def search(
    solver: AbstractSolver, problem: Problem, log_multiplier: Scalar | None
) -> tuple[Found, Array]:
    """The best split and its status."""
    family = Family.of(problem)
    inputs, has_budget = (family, log_multiplier), log_multiplier is None

    def attempt(chance: PerLimit, floor: PerLimit) -> tuple[Merit, Any]:
        findings, status = solver.search(family.member(chance, floor), log_multiplier)

        def of_solution() -> Merit:
            merit = _merit_with_slopes(solver, inputs, findings, chance, floor)
            failure = jnp.where(status == Status.INFEASIBLE.value, -jnp.inf, jnp.nan)
            return merit._replace(
                merit=jnp.where(status == Status.SUCCESS.value, merit.merit, failure)
            )

        def of_cost() -> Merit:
            return Merit.of_cost(lambda *split: least_cost(family.member(*split)), chance, floor)

        if not has_budget:
            return of_solution(), (findings, status)
        merit = jax.lax.cond(status == Status.INFEASIBLE.value, of_cost, of_solution)
        return merit, (findings, status)

    best = best_split(family, attempt, problem.x if has_budget else None)
    findings, status = best.findings
    is_in_doubt = ~best.is_certain & jnp.isfinite(best.trial.merit)
    status = jnp.where(is_in_doubt, Status.NOT_CONVERGED.value, status)
    return Found(best.trial, findings, best.trials), status


def finish(
    solver: AbstractSolver, problem: Problem, log_multiplier: Scalar | None, found: Found
) -> Outcome:
    """The results at the best split, whose derivatives include its motion."""
    family = Family.of(problem)
    merit_at = functools.partial(_merit, solver)
    split = moving_split((family, log_multiplier), found.trial, merit_at, found.findings)
    member = family.member(split.chance, split.floor)
    outcome = solver.finish(member, log_multiplier, found.findings)
    return outcome._replace(
        curve=SplitCurve(outcome.curve, split.chance, split.floor),
        shadow_prices=_shadow_prices(family, found.trial, outcome),
    )


def _merit_of(outcome: Outcome, log_multiplier: Scalar | None) -> Scalar:
    """What is maximised, as money: a value may overflow where its certainty equivalent does not."""
    if log_multiplier is None:
        return outcome.certainty_equivalent
    return outcome.value * jnp.exp(-log_multiplier) - outcome.cost


def _merit(
    solver: AbstractSolver,
    inputs: tuple[Family, Scalar | None],
    findings: Any,
    chance: PerLimit,
    floor: PerLimit,
) -> Scalar:
    family, log_multiplier = inputs
    outcome = solver.finish(family.member(chance, floor), log_multiplier, findings)
    return _merit_of(outcome, log_multiplier)


def _merit_with_slopes(
    solver: AbstractSolver,
    inputs: tuple[Family, Scalar | None],
    findings: Any,
    chance: PerLimit,
    floor: PerLimit,
) -> Merit:
    family, given = inputs

    def evaluate(chance: PerLimit, floor: PerLimit) -> tuple[Scalar, Scalar]:
        outcome = solver.finish(family.member(chance, floor), given, findings)
        return _merit_of(outcome, given), outcome.log_multiplier

    with_slopes = jax.value_and_grad(evaluate, (0, 1), has_aux=True)
    (merit, log_multiplier), (by_chance, by_floor) = with_slopes(chance, floor)
    per_budget, aversion = jnp.ones_like(merit), jnp.zeros_like(merit)
    if given is None:
        log_marginal, aversion = family.problem.utility.log_marginal(merit)
        per_budget = jnp.exp(log_multiplier - log_marginal)
    return Merit(merit, by_chance, -by_floor, jnp.asarray(True), per_budget, aversion)


def _shadow_prices(family: Family, best: Trial, outcome: Outcome) -> Float[Array, " constraints"]:
    """The ordinary problem's prices, and what is lost where a `wealth` moves the split's anchor.

    On an anchor the merit's slope in u is not zero, so that motion counts.
    """
    prices, split = outcome.shadow_prices, best.point.split
    if not (family.rivals or family.pairs):
        return prices
    fixed = constant(family)
    chance_per_logit = split.chance * jax.nn.sigmoid(-split.logit)
    counts = (split.anchor != UNANCHORED) & (chance_per_logit > 0)
    slopes = jnp.where(counts, (best.gain - best.loss) / chance_per_logit, 0)
    by_family = eqx.filter_grad(lambda f: slopes @ f.split(split.logit, split.anchor).chance)(fixed)
    lost = jnp.zeros_like(prices).at[np.array(family.positions)].set(-by_family.wealth)
    for position, rival in family.rivals.items():
        by_wealth = by_family.problem.constraints[position].wealth
        lost = lost.at[position].set(by_wealth if isinstance(rival, Cap) else -by_wealth)
    value_per_merit = constant(jnp.exp(outcome.log_multiplier) / best.per_budget)
    return prices + jnp.where(lost == 0, 0, lost * value_per_merit)
