"""Step functions of the score: the prepared form of a law that is made of atoms."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import normal
from .base import AbstractScoreDistribution, PieceNumbers, Scalar, Scores
from .integration import probabilities_between


class Steps(AbstractScoreDistribution):
    """A step function of the score: `levels[k]` between `scores[k - 1]` and `scores[k]`."""

    levels: Float[Array, " atoms"]
    scores: Float[Array, " atoms-1"]

    def breaks(self) -> Float[Array, " breaks"] | None:
        return self.scores if self.scores.size else None

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        if piece is None:
            # A step at -inf has no mass below it, so even z = -inf lies above it.
            piece = jnp.searchsorted(self.scores, jnp.maximum(z, jnp.finfo(z.dtype).min))
        return self.levels[piece]

    def score_of(self, value: Float[Array, "*shape"]) -> Scores:
        """The middle of the atom at `value`, or the step that passes it."""
        ends = jnp.pad(self.scores, 1, constant_values=(-jnp.inf, jnp.inf))
        first = ends[jnp.searchsorted(self.levels, value, side="left")]
        last = ends[jnp.searchsorted(self.levels, value, side="right")]
        below, above = normal.cdf(first) + normal.cdf(last), normal.cdf(-first) + normal.cdf(-last)
        return normal.score_between(below / 2, above / 2)

    def is_stepwise(self) -> bool:
        return True

    def expected_value(self) -> Scalar:
        return jnp.sum(self.levels * self.probabilities())

    def probabilities(self) -> Float[Array, " atoms"]:
        """The probability of each level."""
        return probabilities_between(jnp.pad(self.scores, 1, constant_values=(-jnp.inf, jnp.inf)))


class EvenSteps(Steps):
    """Steps whose scores mirror themselves, as those of equally likely values do."""

    def has_symmetric_breaks(self) -> bool:
        return True
