"""What an untried split could be worth, given the trials of others.

The *merit* of a split is the amount of money that the search maximises: a certainty equivalent, a
Lagrangian, or a cost with its sign turned. It rises with u and falls with W, and W(u) is known
without solving anything. So is the *saving* S(u): how much less a floor of 1 costs, if it need hold
only above u.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import normal
from ..quantile_problem import QuantileProblem, Scalar
from .family import PerLimit, Split

PerCandidate = Float[Array, " candidates"]

# The saving is tabulated on scores 0.01 apart, which gives it to 1e-5 for a smooth kernel.
_SCORES = np.linspace(-16, 6, 2201)
# For a kernel with jumps it is right only to about a cell's probability, which is less than this.
_PRICE_ERROR = 1e-2
# Slopes are interpolated between two trials only if these are within this share of the level.
_WIDEST_INTERVAL = 1 / 3
# The margin for that interpolation, in multiples of two measures of its error. With these, the
# estimate is above any merit whose slopes change between the trials as a parabola or a step does.
_MARGIN_FOR_MISMATCH, _MARGIN_FOR_CURVATURE = 4, 0.5


class Savings(NamedTuple):
    """The logarithm of S on `_SCORES`, and the price of a sure unit."""

    log_table: Float[Array, " scores"]
    sure_price: Scalar

    @classmethod
    def of(cls, problem: QuantileProblem) -> "Savings":
        dtype, width = problem.x.dtype, float(_SCORES[1] - _SCORES[0])
        # The barrier keeps XLA from working on the scores while it compiles, which it does slowly.
        z = jax.lax.optimization_barrier(jnp.asarray(_SCORES - width / 2, dtype))
        prices = width * jnp.exp(normal.log_density(z) + problem.kernel.log_at_score(-z))
        below = savings = jnp.cumsum(prices)
        if (max_growth := problem.max_growth) is not None:
            # Q must come up to the floor on a ramp, so that dS/dz = max_growth · (below - S).
            share = -jnp.expm1(-max_growth * width)

            def advance(saving: Scalar, below: Scalar) -> tuple[Scalar, Scalar]:
                saving += share * (below - saving)
                return saving, saving

            savings = jax.lax.scan(advance, jnp.zeros((), dtype), below - prices / 2)[1]
        return cls(jnp.log(savings + jnp.finfo(dtype).tiny), below[-1])

    def at(self, chance: PerLimit) -> PerLimit:
        scores = _SCORES.astype(chance.dtype)
        z = jnp.clip(normal.score(chance), scores[0], scores[-1])
        return jnp.where(chance > 0, jnp.exp(jnp.interp(z, scores, self.log_table)), 0)

    def floor_price(self, floor: PerLimit, saving: PerLimit) -> PerLimit:
        """A lower bound on the price of any payoff that meets a split's floor."""
        return jnp.maximum(floor, 0) * (self.sure_price - saving) * (1 - _PRICE_ERROR)


class Candidate(NamedTuple):
    """A split and its saving."""

    split: Split
    saving: PerLimit


class Trial(NamedTuple):
    """A split that has been tried.

    Attributes:
        point: The split.
        merit: Its merit; NaN if the solver failed.
        is_solved: Whether that is a solution's. If not, it is minus the split's least cost.
        per_budget: The merit of a unit more of budget.
        aversion: The absolute risk aversion at a certainty equivalent; zero for other merits.
        per_saving: The merit of a unit more of S, with W held.
        per_floor: The merit lost for a unit more of W, with u held.
        gain: The merit gained through u, for a unit more of the logit.
        loss: The merit lost through W, likewise.
    """

    point: Candidate
    merit: Scalar
    is_solved: Bool[Array, ""]
    per_budget: Scalar
    aversion: Scalar
    per_saving: PerLimit
    per_floor: PerLimit
    gain: PerLimit
    loss: PerLimit


class TrialLog(NamedTuple):
    """The trials so far, stacked in the first `length` of a fixed number of places."""

    trials: Trial
    length: Int[Array, ""]

    def trial(self, index: Int[Array, "*shape"]) -> Trial:
        return jax.tree.map(lambda stacked: stacked[index], self.trials)

    def is_filled(self) -> Bool[Array, " places"]:
        return jnp.arange(self.trials.merit.size, dtype=jnp.int32) < self.length


class Line(NamedTuple):
    """The splits that differ from a given one in the split of one limit only."""

    limit: int
    level: Scalar
    has_trial: Bool[Array, " places"]


class Prospects(NamedTuple):
    """For each candidate, by how much it may beat a target, and whether it has been tried."""

    excess: PerCandidate
    is_tried: Bool[Array, " candidates"]


class _Survey(NamedTuple):
    prospects: Prospects
    left: Int[Array, " candidates"]  # The nearest trial on the line on each side; -1 for none.
    right: Int[Array, " candidates"]


def prospects(
    history: TrialLog,
    usable: Bool[Array, " places"],
    target: Scalar,
    at: Candidate,
    line: Line | None,
) -> Prospects:
    """What the `usable` trials say of the candidates `at`, which may lie on one `line`."""

    def consult(index: Int[Array, ""], survey: _Survey) -> _Survey:
        trial, (excess, is_tried) = history.trial(index), survey.prospects
        excess = jnp.where(usable[index], jnp.fmin(excess, _bound(trial, target, at)), excess)
        split = trial.point.split
        same = (at.split.chance == split.chance[None]) & (at.split.floor == split.floor[None])
        survey = survey._replace(prospects=Prospects(excess, is_tried | same.all(axis=1)))
        if line is None:
            return survey
        logits, wanted = history.trials.point.split.logit[:, line.limit], at.split.logit
        logit, counts = logits[index], usable[index] & line.has_trial[index]
        is_left = logit <= wanted[:, line.limit]
        nearer_left = counts & is_left & ((survey.left < 0) | (logit > logits[survey.left]))
        nearer_right = counts & ~is_left & ((survey.right < 0) | (logit < logits[survey.right]))
        return survey._replace(
            left=jnp.where(nearer_left, index, survey.left),
            right=jnp.where(nearer_right, index, survey.right),
        )

    unknown = jnp.full_like(at.saving[:, 0], jnp.inf)
    none = jnp.full(unknown.shape, -1, jnp.int32)
    first = _Survey(Prospects(unknown, none > 0), none, none)
    found, left, right = jax.lax.fori_loop(jnp.int32(0), history.length, consult, first)
    if line is None:
        return found
    estimate = _between(history.trial(left), history.trial(right), at, line)
    estimate = jnp.where((left >= 0) & (right >= 0), estimate, jnp.inf)
    return found._replace(excess=jnp.fmin(found.excess, estimate - target))


def _bound(trial: Trial, target: Scalar, at: Candidate) -> PerCandidate:
    """A number that is positive wherever the merit can exceed `target`. This is a true bound.

    A payoff that meets the floor W above u meets it above the trial's u too, if it is topped up at
    a price of W times the difference in S. At the trial's u, expected utility is concave in W and
    the budget, so it lies below its tangent. That holds at W = 0 too, where the limit is lifted.
    """
    floor, own_floor = jnp.maximum(at.split.floor, 0), jnp.maximum(trial.point.split.floor, 0)[None]
    top_up = floor * jnp.maximum(at.saving - trial.point.saving[None], 0)
    gain = trial.per_budget * top_up - trial.per_floor[None] * (floor - own_floor)
    gain = jnp.fmin(gain, trial.per_floor[None] * own_floor).sum(axis=1)
    # The utility from the trial's certainty equivalent up to the target, over the marginal utility
    # at the former. It is at least this, as risk aversion falls with wealth.
    gap, aversion = target - trial.merit, trial.aversion
    return gain - jnp.where(aversion > 0, -jnp.expm1(-aversion * gap) / aversion, gap)


def _between(left: Trial, right: Trial, at: Candidate, line: Line) -> PerCandidate:
    """A generous estimate of the merit between two trials; inf if they are too far apart.

    The true bound errs to first order in the distance from a trial, so it could never rule out the
    neighbours of an optimum. This takes the slopes in S and W to change evenly, and adds a margin.
    """

    def coordinates(point: Candidate) -> Float[Array, "2 candidates"]:
        return jnp.stack([point.saving, jnp.maximum(point.split.floor, 0)])[..., line.limit]

    def slopes(trial: Trial) -> Float[Array, "2 candidates"]:
        return jnp.stack([trial.per_saving, -trial.per_floor])[..., line.limit]

    start, here, end = coordinates(left.point), coordinates(at), coordinates(right.point)
    low, high = (trial.point.split.chance[:, line.limit] for trial in (left, right))
    first, last = slopes(left), slopes(right)
    first = first.at[0].set(jnp.where(low > 0, first[0], last[0]))  # At u = 0 it is not known.
    way = jnp.where(end > start, (here - start) / (end - start), jnp.nan)
    way = jnp.nan_to_num(jnp.nanmean(way, axis=0))
    slope = first + way[None] * (last - first)
    from_left = left.merit + jnp.sum((first + slope) / 2 * (here - start), axis=0)
    from_right = right.merit - jnp.sum((slope + last) / 2 * (end - here), axis=0)
    margin = _MARGIN_FOR_MISMATCH * jnp.abs(from_left - from_right)
    margin += _MARGIN_FOR_CURVATURE * jnp.sum(jnp.abs(last - first) * (end - start), axis=0)
    estimate = (1 - way) * from_left + way * from_right + way * (1 - way) * margin
    return jnp.where(high - low <= _WIDEST_INTERVAL * line.level, estimate, jnp.inf)
