"""The lower tail of a prepared law: what a constraint on total wealth needs of the claim."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics import normal
from . import integration
from .base import (
    AbstractDistribution,
    AbstractScoreDistribution,
    ByTail,
    PieceNumbers,
    Scalar,
    Scores,
)

# Probabilities that differ by fewer roundings than this are taken as equal, so that a level of k/n
# meets the k-th of n atoms. The way through a score and back alone costs about z² roundings.
ROUNDINGS_IN_A_TIE = 128


def upper_quantile(law: AbstractDistribution, p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The right-continuous quantile Q⁺(p): the greatest y with P(Y < y) ≤ p."""
    z, breaks, piece = normal.score(p), law.breaks(), None
    if breaks is not None:
        reach = p * (1 + ROUNDINGS_IN_A_TIE * jnp.finfo(p.dtype).eps)
        chances = jnp.where(breaks < jnp.inf, normal.cdf(breaks), jnp.inf)
        piece = jnp.searchsorted(chances, reach, side="right")
    return jnp.where(p > 0, law.at_score(jnp.where(p > 0, z, 0), piece), least_value(law, p))


def least_value(law: AbstractDistribution, like: Array) -> Scalar:
    """The lower end of the support, in the precision of `like`; -inf for an unbounded loss."""
    return jnp.asarray(law.ends_of_support()[0], like.dtype)


def tail_mean(law: AbstractDistribution, level: Scalar) -> Scalar:
    """The mean over the worst `level` of outcomes; -inf if that tail is too heavy to have one."""
    breaks = law.breaks()
    if not law.is_stepwise():
        mean = integration.mean(_LowerTail(law, normal.score(level))) / level
        return jnp.where(jnp.isnan(mean), -jnp.inf, mean)  # Then neither tail has a mean.
    if breaks is None:
        return law.at_score(jnp.zeros_like(level))
    below = normal.cdf(breaks)
    masses = jnp.diff(jnp.where(below < level, below, level), prepend=0 * level, append=level)
    pieces = jnp.arange(breaks.size + 1, dtype=jnp.int32)
    return masses @ law.at_score(jnp.zeros_like(masses), pieces) / level


class _LowerTail(AbstractScoreDistribution):
    """A law's quantile below the score `end`, and zero above: only its integral has a meaning."""

    law: AbstractDistribution
    end: Scalar

    def breaks(self) -> Float[Array, " breaks"]:
        inner = self.law.breaks()
        if inner is None:
            return self.end[None]
        return jnp.append(jnp.where(inner < self.end, inner, self.end), self.end)

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        inner = self.law.breaks()
        piece = None if piece is None or inner is None else jnp.minimum(piece, inner.size)
        in_tail = z < self.end
        return jnp.where(in_tail, self.law.at_score(jnp.where(in_tail, z, 0), piece), 0)

    def ends_of_support(self) -> ByTail:
        least, most = self.law.ends_of_support()
        return least, jnp.where(self.end == jnp.inf, most, jnp.zeros_like(self.end))

    def trusted_scores(self) -> ByTail:
        return self.law.trusted_scores()
