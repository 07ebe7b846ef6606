"""Correlations that are known, before anything is compiled, to keep well away from ±1.

V is then smooth in z whatever jumps the claim has, so a grid need not follow them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from ..distributions.base import AbstractDistribution
from ..part import Domain, parameter, values_of
from ..utilities import AbstractUtility, WeightedExponential
from .base import AbstractCases, Breaks, ByCase, Conditional, Pieces, Vector
from .correlation import STEEP_CORRELATION, Correlation, rule_for
from .moments import smooth_moments
from .rule import AbstractRule, Tilts
from .table import MomentTable

FEW_BREAKS = 48
"""For a claim with no more breaks than these, knowing that V is smooth saves little."""

_MODERATE = Domain(
    f"a number from {-STEEP_CORRELATION} to {STEEP_CORRELATION}",
    -STEEP_CORRELATION,
    STEEP_CORRELATION,
    includes_low=True,
    includes_high=True,
)


class ModerateCorrelation(Correlation):
    """The solver's stand-in for such a `Correlation`. It gives the same V."""

    worst: Float[Array, ""] = parameter(_MODERATE, default=0.0)
    best: Float[Array, ""] = parameter(_MODERATE, default=0.0)

    @staticmethod
    def can_stand_for(dependence: Any) -> bool:
        """Whether `dependence` is a plain `Correlation` whose values are known, and moderate."""
        if type(dependence) is not Correlation:
            return False
        worst, best = dependence.worst, dependence.best
        if isinstance(worst, Tracer) or isinstance(best, Tracer):
            return False
        worst, best = np.asarray(worst), np.asarray(best)
        return bool(np.all(_MODERATE.contains(worst) & _MODERATE.contains(best) & (best <= worst)))

    @classmethod
    def like(cls, correlation: Any) -> "ModerateCorrelation":
        """One with the same arrays, which may carry derivatives."""
        result = object.__new__(cls)
        vars(result).update(values_of(correlation))
        return result

    def cases(self, claim: AbstractDistribution, utility: AbstractUtility) -> AbstractCases:
        if not _has_many_breaks(claim):  # A grid can afford to follow them.
            return super().cases(claim, utility)
        correlations = jnp.stack([self.worst, self.best])
        deviations = jnp.sqrt(1 - correlations**2)
        rule = rule_for(claim, Tilts.of(utility, claim, correlations.dtype))
        if isinstance(utility, WeightedExponential):
            moments = smooth_moments(rule, utility.gammas, correlations, deviations)
            return SmoothCases(claim, correlations, deviations, None, moments)
        return SmoothCases(claim, correlations, deviations, rule, None)


def _has_many_breaks(claim: AbstractDistribution) -> bool:
    breaks = claim.breaks()
    return breaks is not None and breaks.size > FEW_BREAKS


class SmoothCases(AbstractCases):
    """A claim under the two ends of a `ModerateCorrelation`."""

    claim: AbstractDistribution
    correlations: ByCase
    deviations: ByCase
    rule: AbstractRule | None
    moments: MomentTable | None  # For an exponential utility, in place of the rule.

    def breaks(self) -> Breaks:
        """V has none. These are the farthest states in which it crosses one of the claim's.

        A rare and great loss can make V great there, so the grid must reach them.
        """
        own = self.claim.breaks()
        assert own is not None
        finite = jnp.where(jnp.isfinite(own), own, 0)
        states = jnp.outer(self.correlations, jnp.stack([finite.min(), finite.max()]))
        return (jnp.stack([states.min(), states.max()]),)

    def smooths_breaks(self) -> bool:
        return True

    def at(self, z: Vector, pieces: Pieces) -> tuple[Conditional, Conditional]:
        assert self.rule is not None
        worst, best = (
            Conditional(*self.rule.law(correlation * z, jnp.full_like(z, deviation)))
            for correlation, deviation in zip(self.correlations, self.deviations, strict=True)
        )
        return worst, best

    def log_moments(
        self, gammas: Float[Array, " terms"], z: Vector, pieces: Pieces
    ) -> tuple[Float[Array, "terms n"], Float[Array, "terms n"]]:
        assert self.moments is not None
        return self.moments.at(z)

    def countermonotonic(self) -> tuple[ArrayLike, ArrayLike]:
        return False, False
