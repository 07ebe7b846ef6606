"""The loop that tries splits until none that is left can be better."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..quantile_problem import Scalar
from .bounds import Candidate, Trial, TrialLog
from .family import UNANCHORED, Family, PerLimit
from .proposals import LOOSENING, REFINEMENT, TRIALS_OF_COMBINATIONS, Proposal, Proposer, imbalance

# One limit seldom takes more than twenty trials. Several are searched in turn, many times over.
_MAX_TRIALS, _MAX_TRIALS_FOR_EACH_OF_SEVERAL = 128, 256
# A solver that has failed on so many splits would fail on the rest, and slowly.
_MAX_FAILURES = 4


class Merit(NamedTuple):
    """What one ordinary problem is worth. `Trial` explains the fields."""

    merit: Scalar
    per_chance: PerLimit
    per_floor: PerLimit
    is_solved: Bool[Array, ""]
    per_budget: Scalar
    aversion: Scalar

    @classmethod
    def of_cost(
        cls, cost: Callable[[PerLimit, PerLimit], Scalar], chance: PerLimit, floor: PerLimit
    ) -> "Merit":
        value, (by_chance, by_floor) = jax.value_and_grad(cost, (0, 1))(chance, floor)
        one = jnp.ones_like(value)
        return cls(-value, -by_chance, by_floor, jnp.asarray(False), one, 0 * one)


class Best(NamedTuple):
    """The result of a search.

    Attributes:
        trial: The best split.
        findings: What the attempt at it gave besides its merit.
        is_certain: Whether all other splits were ruled out.
        trials: How many were tried.
    """

    trial: Trial
    findings: Any
    is_certain: Bool[Array, ""]
    trials: Int[Array, ""]


class _State(NamedTuple):
    history: TrialLog
    best: Trial
    findings: Any
    proposal: Proposal


def best_split(
    family: Family,
    attempt: Callable[[PerLimit, PerLimit], tuple[Merit, Any]],
    budget: Scalar | None,
) -> Best:
    """The split with the greatest merit. No derivative may pass through the arguments.

    Args:
        family: The splits.
        attempt: Takes u and W, and gives their merit and any pytree of findings. If the split is
            too dear, the merit is that of its cost, and the search looks for a cheaper one.
        budget: The most that a split may cost: -inf to find the cheapest, None for no limit.
    """
    proposer, count = Proposer.of(family, budget), family.level.size
    places = _MAX_TRIALS
    if count > 1:
        places = TRIALS_OF_COMBINATIONS + count * _MAX_TRIALS_FOR_EACH_OF_SEVERAL

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def tried(point: Candidate) -> tuple[Trial, Any]:
        merit, findings = attempt(point.split.chance, point.split.floor)
        return _trial(proposer, point, merit), findings

    def step(state: _State) -> _State:
        trial, findings = tried(state.proposal.point)
        trials, number = state.history
        trials = jax.tree.map(lambda stacked, new: stacked.at[number].set(new), trials, trial)
        history = TrialLog(trials, number + 1)
        is_better = (number == 0) | _is_better(trial, state, proposer.tolerance(state.best))
        best, findings = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old),
            (trial, findings),
            (state.best, state.findings),
        )
        proposal = proposer.following(history, best, state.proposal.limit)
        # The candidates are under the cap, so an infinite cost has a cause that no split changes.
        proposal = proposal._replace(is_wanted=proposal.is_wanted & (best.merit != -jnp.inf))
        return _State(history, best, findings, proposal)

    def unfinished(state: _State) -> Array:
        failures = jnp.isnan(state.history.trials.merit).sum()
        has_time = (state.history.length < places) & (failures < _MAX_FAILURES)
        return state.proposal.is_wanted & has_time

    first = proposer.first()
    blank, nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(tried, first.point))
    empty = jax.tree.map(lambda leaf: jnp.zeros((places, *leaf.shape), leaf.dtype), blank)
    start = _State(TrialLog(empty, jnp.int32(0)), blank, nothing, first)
    end = jax.lax.while_loop(unfinished, step, start)
    is_certain = ~end.proposal.is_wanted & ~end.proposal.is_in_doubt
    return Best(end.best, end.findings, is_certain, end.history.length)


def _trial(proposer: Proposer, point: Candidate, merit: Merit) -> Trial:
    """A merit, with its slopes in the coordinates that the proposals use."""
    split, ones = point.split, jnp.ones_like(point.saving)
    saving_per_chance = jax.jvp(proposer.savings.at, (split.chance,), (ones,))[1]
    per_saving = jnp.where(saving_per_chance > 0, merit.per_chance / saving_per_chance, 0)
    per_floor, gain, loss = jnp.maximum(merit.per_floor, 0), 0 * ones, 0 * ones
    if not proposer.family.is_discrete:
        per_logit = jax.jvp(proposer.family.split, (split.logit,), (ones,))[1]
        gain, loss = merit.per_chance * per_logit.chance, per_floor * per_logit.floor
    return Trial(
        point,
        merit.merit,
        merit.is_solved,
        merit.per_budget,
        merit.aversion,
        per_saving,
        per_floor,
        gain,
        loss,
    )


def _is_better(trial: Trial, state: _State, tolerance: Scalar) -> Bool[Array, ""]:
    """Whether `trial` replaces the best so far. Near an optimum only slopes tell them apart."""
    best, limit = state.best, state.proposal.limit
    slope, best_slope = imbalance(trial)[limit], imbalance(best)[limit]
    is_anchored = best.point.split.anchor[limit] != UNANCHORED
    is_nearer = (slope * best_slope > 0) | (~is_anchored & (jnp.abs(slope) < jnp.abs(best_slope)))
    kind = state.proposal.kind
    wins_a_tie = (kind == LOOSENING) | ((kind == REFINEMENT) & is_nearer)
    needed = jnp.where(wins_a_tie, -tolerance, tolerance)
    is_higher = (trial.merit > best.merit + needed) | jnp.isnan(best.merit)
    # A split on which the solver failed was affordable, so even that beats one that is too dear.
    return jnp.where(trial.is_solved == best.is_solved, is_higher, trial.is_solved)
