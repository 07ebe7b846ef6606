"""The paper's model, in which every dependence is possible."""

from jaxtyping import ArrayLike

from ..._xla.vectors import stored
from ..distributions.base import AbstractDistribution
from .base import AbstractCases, Breaks, Conditional, Pieces, Vector


class Extremes(AbstractCases):
    """The comonotonic claim Qϑ(p) is the worst, and Qϑ(1 - p) the best: the paper's Lemma 3.3."""

    claim: AbstractDistribution

    def breaks(self) -> Breaks:
        """The claim's breaks, and their mirror image unless that is the same."""
        own = self.claim.breaks()
        return own, None if own is None or self.claim.has_symmetric_breaks() else -own[::-1]

    def at(self, z: Vector, pieces: Pieces) -> tuple[Conditional, Conditional]:
        own, mirrored = pieces
        breaks, below = self.claim.breaks(), own if mirrored is None else mirrored
        # The breaks below -z are the mirrored ones that are not below z.
        opposite = None if breaks is None or below is None else breaks.size - below
        worst, best = map(stored, self.claim.at_both_ends(z, own, opposite))
        return Conditional(worst[None], None), Conditional(best[None], None)

    def countermonotonic(self) -> tuple[ArrayLike, ArrayLike]:
        return False, True
