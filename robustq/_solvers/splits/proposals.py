"""Which split to try next: branch and bound over the candidates, and then the secant method.

With several limits it first takes a coarse grid of their combinations, and then each in turn.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..quantile_problem import Scalar
from .bounds import Candidate, Line, PerCandidate, Savings, Trial, TrialLog, prospects
from .family import UNANCHORED, Family, PerLimit, Split

# Merits within this share of the money at stake count as equal: ten times the solver's tolerance.
_TOLERANCE, _TOLERANCE_IN_FLOAT32 = 1e-9, 1e-5
# The logit is refined to about the accuracy of the slopes, which is less on a ramp's fine grid.
_PRECISION, _PRECISION_ON_RAMPS, _PRECISION_IN_FLOAT32 = 1e-7, 1e-5, 1e-3
# The slope beside a kink is found by a step of so many times that precision.
_STEP_OFF_A_KINK = 10
# The best candidate is next to the optimum, and this is the widest gap between two candidates.
_LONGEST_STEP = 1.0
# A secant step goes at most this share of the way to the next trial. Else it could land on that
# trial, short of it only by rounding, and be proposed again for ever.
_MOST_OF_THE_ROOM = 0.9
# With several limits: the size of the grid of combinations, and the most trials spent on it.
_COMBINATIONS, TRIALS_OF_COMBINATIONS = 4096, 128

# The kinds of proposal: one that may beat the best, a step of the secant method, and one that is
# worth the same as the best but leaves another limit more room.
CANDIDATE, REFINEMENT, LOOSENING = range(3)


class Proposal(NamedTuple):
    """A split to try.

    Attributes:
        point: The split.
        limit: The limit whose split is being searched.
        is_wanted: Whether it is worth trying. If not, the search is over.
        kind: `CANDIDATE`, `REFINEMENT` or `LOOSENING`.
        is_in_doubt: Whether a split on which the solver failed might be the best.
    """

    point: Candidate
    limit: Int[Array, ""]
    is_wanted: Bool[Array, ""]
    kind: Int[Array, ""]
    is_in_doubt: Bool[Array, ""]


def imbalance(trial: Trial) -> PerLimit:
    """The merit's slope in the logit, scaled to lie from -1 to 1."""
    return (trial.gain - trial.loss) / (trial.gain + trial.loss)


class Proposer(eqx.Module):
    """The candidates of a family. `budget` is the most that a split may cost."""

    family: Family
    savings: Savings
    candidates: Candidate
    is_possible: Bool[Array, "candidates limits"]
    budget: Scalar | None

    @classmethod
    def of(cls, family: Family, budget: Scalar | None) -> "Proposer":
        savings, (splits, is_possible) = Savings.of(family.rest), family.candidates()
        return cls(
            family, savings, Candidate(splits, savings.at(splits.chance)), is_possible, budget
        )

    def first(self) -> Proposal:
        """The least split, which is often the best; or the cheapest, if that one costs too much."""
        prices = jnp.where(self.is_possible, self._floor_prices(self.candidates), jnp.inf)
        chances = jnp.where(self.is_possible, self.candidates.split.chance, jnp.inf)
        rows, limits = jnp.argmin(chances, axis=0), np.arange(prices.shape[1])
        if self.budget is not None:
            rows = jnp.where(prices[rows, limits] < self.budget, rows, jnp.argmin(prices, axis=0))
        yes = jnp.asarray(True)
        return Proposal(self._take(rows), jnp.int32(0), yes, jnp.int32(CANDIDATE), ~yes)

    def following(self, history: TrialLog, best: Trial, limit: Int[Array, ""]) -> Proposal:
        """The next split, by a change to the present `limit` while one is worth trying."""
        count = self.family.level.size
        options = [self._for_limit(history, best, each) for each in range(count)]
        ranks = [(each - limit) % count for each in range(count)]
        if count > 1:
            options.append(self._combination(history, best))
            ranks.append(jnp.int32(-1))
        for anchor, pair in enumerate(self.family.pairs):
            options.append(self._crossing(history, best, anchor, pair))
            ranks.append(jnp.int32(count))
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *options)
        chosen = jnp.argmin(jnp.where(stacked.is_wanted, jnp.stack(ranks), count + 1))
        proposal = jax.tree.map(lambda each: each[chosen], stacked)
        return proposal._replace(is_in_doubt=stacked.is_in_doubt.any())

    def tolerance(self, best: Trial) -> Scalar:
        """The least gain in merit that counts."""
        share = _TOLERANCE if best.merit.dtype == np.float64 else _TOLERANCE_IN_FLOAT32
        return share * (jnp.abs(best.merit) + jnp.abs(best.point.split.floor).max())

    def _for_limit(self, history: TrialLog, best: Trial, limit: int) -> Proposal:
        varies = np.arange(self.family.level.size) == limit
        same = history.trials.point.split.chance == best.point.split.chance[None]
        has_trial = history.is_filled() & (same | varies[None]).all(axis=1)
        line = Line(limit, self.family.level[limit], has_trial)
        points = jax.tree.map(
            lambda each, own: jnp.where(varies[None], each, own[None]), self.candidates, best.point
        )
        proposal = self._most_promising(history, best, points, self.is_possible[:, limit], line)
        if not self.family.is_discrete:
            proposal = _first_wanted(proposal, self._refinement(history, best, line))
        if varies.size > 1:
            proposal = _first_wanted(proposal, self._loosening(history, best, points, limit))
        return proposal

    def _loosening(self, history: TrialLog, best: Trial, at: Candidate, limit: int) -> Proposal:
        """If another limit implies this one, the middle of the splits at which it does so.

        At either end of those, a change to the other limit's split alone would seem to be a loss.
        """
        others = np.arange(self.family.level.size) != limit

        def is_implied(split: Split) -> Array:
            frees_more = split.chance[..., limit, None] >= split.chance[..., others]
            asks_less = split.floor[..., limit, None] <= split.floor[..., others]
            return (frees_more & asks_less).any(axis=-1)

        implied, chances = (
            is_implied(at.split) & self.is_possible[:, limit],
            at.split.chance[:, limit],
        )
        middle = (chances.min(where=implied, initial=1) + chances.max(where=implied, initial=0)) / 2
        row = jnp.argmin(jnp.where(implied, jnp.abs(chances - middle), jnp.inf))
        point = jax.tree.map(lambda each: each[row], at)
        is_tried = (history.trials.point.split.chance == point.split.chance[None]).all(axis=1)
        is_wanted = implied.any() & ~(is_tried & history.is_filled()).any()
        return Proposal(
            point, jnp.int32(limit), is_wanted, jnp.int32(LOOSENING), jnp.asarray(False)
        )

    def _crossing(
        self, history: TrialLog, best: Trial, anchor: int, pair: tuple[int, int]
    ) -> Proposal:
        """Both limits of a pair where their floors cross: a kink that they reach only together."""
        row = jnp.argmax(self.candidates.split.anchor[:, 0] == anchor)
        in_pair = np.isin(np.arange(self.family.level.size), pair)
        point = jax.tree.map(
            lambda each, own: jnp.where(in_pair, each[row], own)[None], self.candidates, best.point
        )
        is_possible = self.is_possible[row][in_pair].all(keepdims=True)
        return self._most_promising(history, best, point, is_possible, None)

    def _combination(self, history: TrialLog, best: Trial) -> Proposal:
        count = self.family.level.size
        size = int(_COMBINATIONS ** (1 / count))
        # Each limit's possible candidates in rising order, thinned evenly to `size` of them.
        order = jnp.argsort(jnp.where(self.is_possible, self.candidates.split.chance, 2), axis=0)
        steps = np.indices((size,) * count, np.int32).reshape(count, -1).T
        last = self.is_possible.sum(axis=0, dtype=jnp.int32) - 1
        rows = jnp.take_along_axis(order, steps * last[None] // max(size - 1, 1), axis=0)
        has_time = history.length < TRIALS_OF_COMBINATIONS
        allowed = jnp.broadcast_to(has_time & (last >= 0).all(), len(rows))
        return self._most_promising(history, best, self._take(rows), allowed, None)

    def _most_promising(
        self, history: TrialLog, best: Trial, at: Candidate, allowed: Array, line: Line | None
    ) -> Proposal:
        """The candidate that may beat `best` by the most."""
        trials, is_known = history.trials, jnp.isfinite(history.trials.merit)
        alike = is_known & (trials.is_solved == best.is_solved)
        excess, is_tried = prospects(history, alike, best.merit, at, line)
        prices = self._floor_prices(at).max(axis=1)
        promising = allowed & ~(excess <= self.tolerance(best))
        if self.budget is not None:
            # Until a split has been solved, the search is for a cheaper one than `best`.
            most = jnp.where(best.is_solved, self.budget, -best.merit)
            spare = prospects(history, is_known & ~trials.is_solved, -most, at, line).excess
            promising &= ~(prices > most) & ~(spare < 0)
        row = _argmax(excess, -prices, promising & ~is_tried)
        return Proposal(
            jax.tree.map(lambda each: each[row], at),
            jnp.int32(0 if line is None else line.limit),
            is_wanted=(promising & ~is_tried).any(),
            kind=jnp.int32(CANDIDATE),
            is_in_doubt=(promising & is_tried).any() & jnp.isnan(trials.merit).any(),
        )

    def _refinement(self, history: TrialLog, best: Trial, line: Line) -> Proposal:
        """A secant step towards a zero of the merit's slope, short of the next trial uphill."""
        trials, split, limit = history.trials, best.point.split, line.limit
        slope, slopes = imbalance(best)[limit], imbalance(trials)[:, limit]
        # Distances are measured uphill.
        distances = jnp.sign(slope) * (trials.point.split.logit[:, limit] - split.logit[limit])
        room = jnp.where(line.has_trial & (distances > 0), distances, _LONGEST_STEP)
        room = jnp.minimum(room.min(), _LONGEST_STEP)
        usable = line.has_trial & (trials.is_solved == best.is_solved) & (distances != 0)
        usable &= jnp.isfinite(slopes) & jnp.isfinite(distances)
        nearest = jnp.argmin(jnp.where(usable, jnp.abs(distances), jnp.inf))
        secant = distances[nearest] * slope / (slope - slopes[nearest])
        is_inside = (secant > 0) & (secant < _MOST_OF_THE_ROOM * room)
        step = jnp.where(usable.any() & is_inside, secant, room / 2)

        precision = self._precision()
        is_anchored, off_the_kink = split.anchor[limit] != UNANCHORED, _STEP_OFF_A_KINK * precision
        step = jnp.where(is_anchored, off_the_kink, step)
        is_wanted = jnp.where(is_anchored, room > 2 * off_the_kink, step > precision)
        is_wanted &= (best.gain + best.loss)[limit] > self.tolerance(best)
        is_wanted &= jnp.isfinite(split.logit[limit]) & (slope != 0)

        moved = self.family.split(split.logit + jnp.sign(slope) * step)
        point = jax.tree.map(
            lambda new, old: old.at[limit].set(new[limit]),
            Candidate(moved, self.savings.at(moved.chance)),
            best.point,
        )
        is_wanted &= self.family.allows(moved.floor[limit])
        return Proposal(
            point, jnp.int32(limit), is_wanted, jnp.int32(REFINEMENT), jnp.asarray(False)
        )

    def _precision(self) -> float:
        if self.family.level.dtype != np.float64:
            return _PRECISION_IN_FLOAT32
        return _PRECISION_ON_RAMPS if self.family.rest.max_growths else _PRECISION

    def _floor_prices(self, at: Candidate) -> PerLimit:
        return self.savings.floor_price(at.split.floor, at.saving)

    def _take(self, rows: Int[Array, "*splits limits"]) -> Candidate:
        """For each limit, the candidate in its own row."""
        limits = np.broadcast_to(np.arange(rows.shape[-1]), rows.shape)
        return jax.tree.map(lambda each: each[rows, limits], self.candidates)


def _first_wanted(first: Proposal, second: Proposal) -> Proposal:
    chosen = jax.tree.map(lambda a, b: jnp.where(first.is_wanted, a, b), first, second)
    return chosen._replace(is_in_doubt=first.is_in_doubt)


def _argmax(scores: PerCandidate, otherwise: PerCandidate, among: Array) -> Int[Array, ""]:
    """Where `scores` is greatest `among` some; by `otherwise` if any of them has no finite one."""
    known = jnp.all(jnp.isfinite(scores) | ~among)
    return jnp.argmax(jnp.where(among, jnp.where(known, scores, otherwise), -jnp.inf))
