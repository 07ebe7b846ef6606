"""A law given by a table of quantiles that goes far into both tails."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..part import FINITE, Domain, Rule, parameter
from .base import AbstractScoreDistribution, ByTail, PieceNumbers, Scores
from .piecewise import PiecewiseLinear

_ENDS = Domain("a number, inf or -inf", includes_low=True, includes_high=True, ranks=(1,))
_RATES = Domain("a number, 0 or more, or inf", 0, includes_low=True, includes_high=True, ranks=(1,))


class ScoreTable(AbstractScoreDistribution):
    """What a SciPy law becomes if robustq has no formula for it. It is linear between the points.

    Unlike `Tabulated` it can hold probabilities within 1e-16 of 1, and knows where the law goes on.

    Attributes:
        scores: Φ⁻¹(p), never falling. A repeated one makes a jump.
        values: The quantile at each.
        ends: The quantiles at 0 and 1.
        decay_rates: The law's `tail_decay_rates`.
    """

    scores: Float[Array, " points"] = parameter(FINITE.of_rank(1))
    values: Float[Array, " points"] = parameter(FINITE.of_rank(1))
    ends: Float[Array, "2"] = parameter(_ENDS)
    decay_rates: Float[Array, "2"] = parameter(_RATES)

    def check_structure(self) -> None:
        if self.scores.shape != self.values.shape or self.values.size < 3:
            raise ValueError("ScoreTable: scores and values must have the same length, 3 or more")
        if self.ends.size != 2 or self.decay_rates.size != 2:
            raise ValueError("ScoreTable: ends and decay_rates must each be two numbers")

    def rules(self) -> Iterator[Rule]:
        scores, values = self.scores, self.values
        yield Rule(scores[1:] >= scores[:-1], "scores must not decrease, got {scores}")
        yield Rule(values[1:] >= values[:-1], "values must not decrease, got {values}")
        inside = (self.ends[0] <= values[0]) & (values[-1] <= self.ends[1])
        yield Rule(inside, "values must lie between the ends, {ends}")

    def prepared(self) -> PiecewiseLinear:
        widths = jnp.diff(self.scores)
        slopes = jnp.where(widths > 0, jnp.diff(self.values), 0) / jnp.where(widths > 0, widths, 1)
        trusted = jnp.stack(self.trusted_scores())
        return PiecewiseLinear(
            self.scores, self.values[:-1], slopes, self.ends, self.decay_rates, trusted
        )

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        return self.prepared().at_score(z)

    def ends_of_support(self) -> ByTail:
        return self.ends[0], self.ends[1]

    def tail_decay_rates(self) -> ByTail:
        return self.decay_rates[0], self.decay_rates[1]

    def trusted_scores(self) -> ByTail:
        return (
            jnp.where(self.values[0] > self.ends[0], self.scores[0], -jnp.inf),
            jnp.where(self.values[-1] < self.ends[1], self.scores[-1], jnp.inf),
        )
