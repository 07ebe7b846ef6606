"""A quantile function that is linear in the score on each of many pieces."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..part import Rule
from .base import AbstractScoreDistribution, ByTail, PieceNumbers, Scores


class PiecewiseLinear(AbstractScoreDistribution):
    """A table that stands for another law, and remembers what the table cannot show of its tails.

    It may jump from one piece to the next, and is level beyond the first and last edge.

    Attributes:
        edges: Finite scores in rising order; piece k lies between edges k and k + 1.
        starts: The quantile at the lower edge of each piece.
        slopes: Its derivative in the score on each piece.
        ends: The law's `ends_of_support`.
        decay_rates: Its `tail_decay_rates`.
        trusted: The scores between which the table is accurate; NaN if the law was not valid.
    """

    edges: Float[Array, " pieces+1"]
    starts: Float[Array, " pieces"]
    slopes: Float[Array, " pieces"]
    ends: Float[Array, "2"]
    decay_rates: Float[Array, "2"]
    trusted: Float[Array, "2"]

    def rules(self) -> Iterator[Rule]:
        yield Rule(self.trusted == self.trusted, "it stands for a law that is not valid")

    def breaks(self) -> Float[Array, " breaks"]:
        return self.edges[1:-1]

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        inner = jnp.where(z < self.edges[0], self.edges[0], z)
        inner = jnp.where(z > self.edges[-1], self.edges[-1], inner)
        if piece is None:
            piece = jnp.searchsorted(self.breaks(), z)
        value = self.starts[piece] + self.slopes[piece] * (inner - self.edges[piece])
        return jnp.where(jnp.isinf(z), jnp.where(z < 0, self.ends[0], self.ends[1]), value)

    def ends_of_support(self) -> ByTail:
        return self.ends[0], self.ends[1]

    def tail_decay_rates(self) -> ByTail:
        return self.decay_rates[0], self.decay_rates[1]

    def trusted_scores(self) -> ByTail:
        return self.trusted[0], self.trusted[1]
