"""What is left of a loss after reinsurance."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..._numerics import normal
from ..._xla.compiled import compiled
from ..part import PROBABILITY, Domain, Rule, alike, parameter, with_fields
from .base import AbstractDistribution, ByTail, PieceNumbers, Scores, is_never_negative
from .foreign import NEGATIVE_AMOUNT, as_distribution, check_distribution
from .steps import Steps

_AMOUNT_OR_INF = Domain("a number, 0 or more, or inf", 0, includes_low=True, includes_high=True)


class Net(AbstractDistribution):
    """What is kept of a loss after a cover of `limit` in excess of `retention`, and a quota share.

    It is share · (gross - min(max(gross - retention, 0), limit)). Inside a `Compound` it covers
    each loss, and around one it is a stop-loss on the total. The result is an amount; the claim of
    whoever pays it is `Loss(Net(...))`.

    Args:
        gross: The law of the loss before reinsurance, which is never negative.
        retention: Where the cover starts, in money. By default there is no cover.
        limit: The most that the cover pays, in money. By default it has no limit.
        share: The part that is kept of what the cover leaves, from 0 to 1.

    Example:
        >>> net = rq.Net(rq.Empirical([10, 60, 200]), retention=50, limit=100)
        >>> net.quantile([0.2, 0.5, 0.9]).tolist()
        [10.0, 50.0, 100.0]
    """

    gross: AbstractDistribution = eqx.field(converter=as_distribution)
    retention: Float[Array, ""] = parameter(_AMOUNT_OR_INF, default=math.inf)
    limit: Float[Array, ""] = parameter(_AMOUNT_OR_INF, default=math.inf)
    share: Float[Array, ""] = parameter(PROBABILITY, default=1.0)

    def check_structure(self) -> None:
        check_distribution("Net: gross", self.gross)

    def rules(self) -> Iterator[Rule]:
        yield Rule(is_never_negative(self.gross), f"gross {NEGATIVE_AMOUNT}")

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        return _quantile(*alike(self, p))

    def tail_decay_rates(self) -> ByTail:
        bounded = self._has_unlimited_cover() | (self.share == 0)
        rate = self.gross.tail_decay_rates()[1] / jnp.where(bounded, 1, self.share)
        return math.inf, jnp.where(bounded, jnp.inf, rate)

    def ends_of_support(self) -> ByTail:
        ends = self._kept(jnp.array(self.gross.ends_of_support(), self.share.dtype))
        return ends[0], ends[1]

    def trusted_scores(self) -> ByTail:
        low, high = self.gross.trusted_scores()
        if isinstance(high, float) and high == math.inf:
            return low, high
        # Errors in the gross loss do not matter where the cover takes all of them.
        last = self.gross.prepared().at_score(jnp.asarray(high, self.share.dtype))
        covered = (self._has_unlimited_cover() & (last >= self.retention)) | (self.share == 0)
        return low, jnp.where(covered, jnp.inf, high)

    def prepared(self) -> AbstractDistribution:
        return self._over(self.gross.prepared())

    def prepared_for_quantiles(self) -> AbstractDistribution:
        return self._over(self.gross.prepared_for_quantiles())

    def _over(self, gross: AbstractDistribution) -> AbstractDistribution:
        """This cover on a prepared gross loss."""
        if isinstance(gross, Steps):
            return type(gross)(self._kept(gross.levels), gross.scores)
        # The quantile has kinks where the cover starts and where it is used up.
        amounts = jnp.stack([self.retention, self.retention + self.limit])
        finite = jnp.isfinite(amounts)
        kinks = gross.score_of(jnp.where(finite, amounts, 1))
        far = ~finite | (jnp.abs(kinks) > normal.farthest_score(kinks.dtype))
        kinks = jnp.where(far, jnp.where(finite & (kinks < 0), -jnp.inf, jnp.inf), kinks)
        places, scores = jnp.arange(2, dtype=jnp.int32), kinks
        if (others := gross.breaks()) is not None:
            places += jnp.sum(others[None] < kinks[:, None], axis=1, dtype=jnp.int32)
            index = jnp.arange(others.size + 2, dtype=jnp.int32)
            scores = others[jnp.minimum(_without_kinks(index, places), others.size - 1)]
            scores = jnp.where(index == places[0], kinks[0], scores)
            scores = jnp.where(index == places[1], kinks[1], scores)
        return _PreparedNet(with_fields(self, {"gross": gross}), scores, places)

    def _has_unlimited_cover(self) -> Array:
        return (self.retention < jnp.inf) & (self.limit == jnp.inf)

    def _kept(self, gross: Array) -> Array:
        exhausted = self.retention + self.limit
        kept = jnp.where(gross > self.retention, self.retention, gross)
        kept = jnp.where(gross > exhausted, gross - self.limit, kept)
        # A share of 0 keeps nothing even of an infinite amount.
        infinite = (kept == jnp.inf) & (self.share > 0)
        return jnp.where(infinite, jnp.inf, self.share * jnp.where(kept == jnp.inf, 0, kept))


class _PreparedNet(AbstractDistribution):
    """A `Net` of a prepared law, with the cover's two kinks among that law's breaks."""

    net: Net
    scores: Float[Array, " breaks"]
    places: Int[Array, "2"]  # Of the kinks, in `scores`.

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        return self.net.quantile(p)

    def breaks(self) -> Float[Array, " breaks"]:
        return self.scores

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        gross_piece = None
        if piece is not None and self.net.gross.breaks() is not None:
            gross_piece = _without_kinks(piece, self.places)
        return self.net._kept(self.net.gross.at_score(z, gross_piece))

    def is_stepwise(self) -> bool:
        return self.net.gross.is_stepwise()

    def tail_decay_rates(self) -> ByTail:
        return self.net.tail_decay_rates()

    def ends_of_support(self) -> ByTail:
        return self.net.ends_of_support()

    def trusted_scores(self) -> ByTail:
        return self.net.trusted_scores()


def _without_kinks(piece: Array, places: Int[Array, "2"]) -> Array:
    """How many of the first `piece` breaks are the gross law's."""
    first, second = ((piece > place.astype(piece.dtype)).astype(piece.dtype) for place in places)
    return piece - first - second


@compiled
def _quantile(law: Net, p: Array) -> Array:
    return law._kept(law.gross.quantile(p))
