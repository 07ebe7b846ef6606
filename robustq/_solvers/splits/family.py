"""The ordinary problems that a problem with total Value-at-Risk constraints chooses among."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.constraints import Cap, ValueAtRisk, needs_split
from ..._model.dependence.base import KnownCases
from ..._model.distributions.tails import ROUNDINGS_IN_A_TIE, upper_quantile
from ..._model.part import with_fields
from ..._model.problem import Problem
from ..._numerics import normal
from ..._numerics.roots import bisect
from ..quantile_problem import QuantileProblem

PerLimit = Float[Array, "*splits limits"]
"""A number for each total `ValueAtRisk`, here called a *limit*."""

UNANCHORED = -1

# Logits 0.05 apart in the middle, out to ±30, where one of the two parts is 1e-13 of the level.
_LOGITS = np.r_[-np.inf, 2 * np.sinh(np.linspace(-3.4, 3.4, 255)), np.inf]


class Split(NamedTuple):
    """A split of each limit's level, and the ordinary Value-at-Risk that it asks for.

    Attributes:
        logit: log(u / (level - u)), which resolves a small share on either side.
        anchor: The kink that the split sits on and moves with, or `UNANCHORED`.
        chance: u, the chance that the portfolio may end below the floor.
        floor: W(u).
    """

    logit: PerLimit
    anchor: Int[Array, "*splits limits"]
    chance: PerLimit
    floor: PerLimit


def has_splits(problem: Problem) -> bool:
    return any(map(needs_split, problem.constraints))


def at_split(problem: Problem, chance: PerLimit, floor: PerLimit) -> Problem:
    """`problem` with each total `ValueAtRisk` turned into an ordinary one."""
    constraints = list(problem.constraints)
    for limit, position in enumerate(_positions(problem)):
        fields = {"level": chance[limit], "wealth": floor[limit], "total": False}
        constraints[position] = with_fields(constraints[position], fields)
    return with_fields(problem, {"constraints": tuple(constraints)})


def _positions(problem: Problem) -> list[int]:
    return [i for i, constraint in enumerate(problem.constraints) if needs_split(constraint)]


class Family(eqx.Module):
    """A problem's splits. Make one with `Family.of(problem)`."""

    problem: Problem  # Its claim and its dependence are prepared once, for all the splits.
    rest: QuantileProblem  # The problem without its limits.
    level: PerLimit
    wealth: PerLimit

    @classmethod
    def of(cls, problem: Problem) -> "Family":
        problem = with_fields(problem, {"claim": problem.claim.prepared()})
        limits = [c for c in problem.constraints if isinstance(c, ValueAtRisk) and needs_split(c)]
        others = tuple(c for c in problem.constraints if not needs_split(c))
        rest = QuantileProblem.of(with_fields(problem, {"constraints": others}))
        if problem.dependence is not None:
            problem = with_fields(problem, {"dependence": KnownCases(rest.objective.cases)})
        return cls(
            problem,
            rest,
            jnp.stack([limit.level for limit in limits]),
            jnp.stack([limit.wealth for limit in limits]),
        )

    @property
    def positions(self) -> list[int]:
        """Where the limits are among the problem's constraints."""
        return _positions(self.problem)

    @property
    def is_discrete(self) -> bool:
        """Whether the claim is all atoms. Between two, a greater split leaves W(u) as it is."""
        return self.problem.claim.is_stepwise()

    @property
    def rivals(self) -> dict[int, Cap | ValueAtRisk]:
        """By position, the constraints at whose `wealth` a floor W(u) begins to cost more."""
        return {
            position: constraint
            for position, constraint in enumerate(self.problem.constraints)
            if isinstance(constraint, Cap | ValueAtRisk)
            and not (needs_split(constraint) or self.is_discrete)
        }

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of limits whose floors may cross. Pair k has the anchor k."""
        return [] if self.is_discrete else list(itertools.combinations(range(self.level.size), 2))

    def member(self, chance: PerLimit, floor: PerLimit) -> Problem:
        return at_split(self.problem, chance, floor)

    def split(self, logit: PerLimit, anchor: Int[Array, " limits"] | None = None) -> Split:
        """The split on `anchor`, or at `logit` where there is none. It is differentiable."""
        level = jnp.broadcast_to(self.level, logit.shape)
        chance, claims_chance = level * jax.nn.sigmoid(logit), level * jax.nn.sigmoid(-logit)
        if anchor is None:
            anchor = jnp.full(logit.shape, UNANCHORED, jnp.int32)
        elif (anchored := self._anchored_chances()).size:
            on_anchor = anchored[:, anchor, np.arange(level.size)]
            chance = jnp.where(anchor == UNANCHORED, chance, on_anchor[0])
            claims_chance = jnp.where(anchor == UNANCHORED, claims_chance, on_anchor[1])
        return Split(logit, anchor, chance, self._floor(claims_chance))

    def candidates(self) -> tuple[Split, Bool[Array, "splits limits"]]:
        """Each limit's splits on every anchor and on a grid, and whether each is possible."""
        logits = np.array([np.inf]) if self.is_discrete else _LOGITS
        grid = self.split(jnp.tile(logits.astype(self.level.dtype)[:, None], self.level.size))
        chance, claims_chance = self._anchored_chances()
        within_level = (chance >= 0) & (claims_chance > 0)
        chance, claims_chance = (jnp.where(within_level, a, 0) for a in (chance, claims_chance))
        anchor = jax.lax.broadcasted_iota(jnp.int32, chance.shape, 0)
        floor = jnp.where(within_level, self._floor(claims_chance), jnp.inf)
        anchored = Split(jnp.log(chance) - jnp.log(claims_chance), anchor, chance, floor)
        splits = jax.tree.map(lambda *parts: jnp.concatenate(parts), grid, anchored)
        return splits, self.allows(splits.floor)

    def allows(self, floor: PerLimit) -> Bool[Array, "*splits limits"]:
        """Whether some budget would buy the floor."""
        return (floor < jnp.inf) & (floor <= self.rest.cap)

    def _floor(self, claims_chance: PerLimit) -> PerLimit:
        wealth = jnp.broadcast_to(self.wealth, claims_chance.shape)
        return wealth - upper_quantile(self.problem.claim, claims_chance)

    def _anchored_chances(self) -> Float[Array, "2 anchors limits"]:
        """u and level - u at each kink that the value may have in u. Either may be negative.

        These *anchors* are, in order: where two limits have the same W(u), where u is on a break of
        the rest of the problem, where W(u) reaches a rival's wealth, and where level - u is on a
        break of the claim.
        """
        level, tie = self.level[None], ROUNDINGS_IN_A_TIE * jnp.finfo(self.level.dtype).eps

        def chances_below(lists: list[Array | None]) -> Float[Array, "breaks limits"]:
            scores = jnp.concatenate([self.level[:0], *(a for a in lists if a is not None)])
            return jnp.tile(normal.cdf(scores)[:, None], level.size)

        def remainder(chance: Array) -> Array:
            return jnp.where(jnp.abs(level - chance) <= tie * level, 0, level - chance)

        claims = jnp.concatenate([self._at_rivals(), chances_below([self.problem.claim.breaks()])])
        portfolios = chances_below([] if self.is_discrete else list(self.rest.breaks()))
        portfolios = jnp.concatenate([self._at_crossings(), portfolios])
        return jnp.stack(
            [
                jnp.concatenate([portfolios, remainder(claims)]),
                jnp.concatenate([remainder(portfolios), claims]),
            ]
        )

    def _at_crossings(self) -> Float[Array, "pairs limits"]:
        """For each of `pairs`, the u at which its limits' floors cross; 1 if they do not."""
        if not self.pairs:
            return self.level[None][:0]
        level, wealth = (each[np.array(self.pairs).T] for each in (self.level, self.wealth))
        # Nearer to its end, the floor of the lower level is the steeper, and overtakes the other.
        sign, lower = jnp.sign(level[1] - level[0]), level.min(axis=0)

        def lead(u: Float[Array, " pairs"]) -> Float[Array, " pairs"]:
            floors = wealth - upper_quantile(self.problem.claim, level - u[None])
            return sign * (floors[0] - floors[1])

        u = bisect(lead, jnp.zeros_like(lower), lower)
        crosses = (lead(jnp.zeros_like(lower)) < 0) & (u < lower)
        return jnp.tile(jnp.where(crosses, u, 1)[:, None], self.level.size)

    def _at_rivals(self) -> Float[Array, "rivals limits"]:
        """The level - u at which W(u) is each rival's wealth; 1 where it never is."""
        if not self.rivals:
            return self.level[None][:0]
        claim, eps = self.problem.claim, float(jnp.finfo(self.level.dtype).eps)
        # Just below it, so that the solver can tell which of the two bounds Q rests on.
        floors = jnp.stack([rival.wealth for rival in self.rivals.values()]) * (1 - eps**0.7)
        wanted = self.wealth[None] - floors[:, None]
        z = claim.score_of(wanted)
        missed = jnp.abs(claim.at_score(z) - wanted)
        return jnp.where(missed <= eps**0.7 * jnp.abs(floors[:, None]), normal.cdf(z), 1)
