"""The law of an amount that is paid, not received."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._numerics import normal
from ..._xla.compiled import compiled
from ..part import alike
from .base import AbstractDistribution, ByTail, PieceNumbers, Scalar, Scores, for_probabilities
from .foreign import as_distribution, check_distribution
from .steps import Steps


class Loss(AbstractDistribution):
    """The law of -`amount`: the claim of whoever pays that amount. `-amount` gives it too.

    Args:
        amount: The law of what is paid, one of robustq's or of SciPy's.

    Example:
        >>> rq.Loss(rq.Uniform(0, 2)).quantile([0, 0.25]).tolist()
        [-2.0, -1.5]
    """

    amount: AbstractDistribution = eqx.field(converter=as_distribution)

    def check_structure(self) -> None:
        check_distribution("Loss: amount", self.amount)

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        return _quantile(*alike(self, p))

    def expected_value(self) -> Scalar:
        return -self.amount.expected_value()

    def tail_decay_rates(self) -> ByTail:
        lower, upper = self.amount.tail_decay_rates()
        return upper, lower

    def ends_of_support(self) -> ByTail:
        return _mirrored(self.amount.ends_of_support())

    def trusted_scores(self) -> ByTail:
        return _mirrored(self.amount.trusted_scores())

    def prepared(self) -> AbstractDistribution:
        amount = self.amount.prepared()
        if isinstance(amount, Steps):
            return type(amount)(-amount.levels[::-1], -amount.scores[::-1])
        return Loss(amount)

    def breaks(self) -> Float[Array, " breaks"] | None:
        breaks = self.amount.breaks()
        return None if breaks is None else -breaks[::-1]

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        return -self.amount.at_score(-z, self._mirrored_piece(piece))

    def at_both_ends(
        self, z: Scores, piece: PieceNumbers, opposite: PieceNumbers
    ) -> tuple[Scores, Scores]:
        pieces = self._mirrored_piece(opposite), self._mirrored_piece(piece)
        at_z, at_minus_z = self.amount.at_both_ends(z, *pieces)
        return -at_minus_z, -at_z

    def score_of(self, value: Float[Array, "*shape"]) -> Scores:
        return -self.amount.score_of(-value)

    def has_symmetric_breaks(self) -> bool:
        return self.amount.has_symmetric_breaks()

    def is_stepwise(self) -> bool:
        return self.amount.is_stepwise()

    def _mirrored_piece(self, piece: PieceNumbers) -> PieceNumbers:
        breaks = self.amount.breaks()
        return None if piece is None or breaks is None else breaks.size - piece


def _mirrored(pair: ByTail) -> ByTail:
    return -pair[1], -pair[0]


@compiled
def _quantile(law: Loss, p: Array) -> Array:
    prepared, z = law.amount.prepared_for_quantiles(), normal.score(p)
    if prepared.is_stepwise():
        # On a jump a quantile is the lower value, whichever way the jump's score was rounded.
        z -= 64 * jnp.finfo(z.dtype).eps
    least, most = law.ends_of_support()
    values = jnp.where(p == 0, least, jnp.where(p == 1, most, -prepared.at_score(-z)))
    return for_probabilities(p, values)
