"""A range of Gaussian copulas between the claim and the portfolio.

With the correlation c, the claim's score in the state z is normal, with the mean c z and the
deviation √(1 - c²). docs/dependence.md says how the expectations under that law are computed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.mixtures import log_weighted_sum
from ..distributions.base import AbstractDistribution
from ..part import Domain, Rule, parameter
from ..utilities import AbstractUtility, WeightedExponential
from .atoms import Atoms
from .base import AbstractCases, AbstractDependence, Breaks, ByCase, Conditional, Pieces, Vector
from .cells import Cells
from .extremes import Extremes
from .moments import Moments
from .panels import Panels
from .rule import AbstractRule, Tilts, negligible_probability

_CORRELATION = Domain("a number from -1 to 1", -1, 1, includes_low=True, includes_high=True)
# With more breaks than these, merging the law into cells is cheaper than following each break.
_MOST_JUMPS, _MOST_KINKS = 256, 48
# Near ±1, V crosses a break of the claim within a few deviations. The grid gets edges at so many
# deviations from it; beyond the last, less than 1e-10 of the change is left.
_LAYER_EDGES = (-6.5, -2.5, 2.5, 6.5)
# Up to this correlation that crossing is wide enough for the grid's ordinary panels.
STEEP_CORRELATION = 0.95


class Correlation(AbstractDependence):
    """What is known of how the claim moves with the portfolio: a range of correlations.

    Give it to a `Problem` as its `dependence`. The worst and the best case are then the Gaussian
    copulas with these correlations. A positive correlation means that losses come with bad markets.
    `Correlation(1, -1)` is the paper's model, and `Correlation(0, 0)` is independence.

    Args:
        worst: The highest correlation that is thought possible, from -1 to 1.
        best: The lowest, from -1 to `worst`.

    Example:
        >>> known = problem.replace(dependence=rq.Correlation(worst=0.5, best=0))
        >>> print(f"{rq.solve(known).certainty_equivalent:.0f}")
        11
    """

    worst: Float[Array, ""] = parameter(_CORRELATION, default=1.0)
    best: Float[Array, ""] = parameter(_CORRELATION, default=-1.0)

    def rules(self) -> Iterator[Rule]:
        yield Rule(
            self.best <= self.worst,
            "best must not exceed worst, got worst={worst}, best={best}; the higher correlation "
            "is the worse, as losses then come with bad markets",
        )

    def smooths_claim(self) -> Bool[Array, ""]:
        return (self.worst <= STEEP_CORRELATION) & (self.best >= -STEEP_CORRELATION)

    def cases(self, claim: AbstractDistribution, utility: AbstractUtility) -> AbstractCases:
        correlations = jnp.stack([self.worst, self.best])
        rule = rule_for(claim, Tilts.of(utility, claim, correlations.dtype))
        copulas = _Copulas.of(correlations, rule.least_deviation())
        moments = None
        if isinstance(utility, WeightedExponential):
            moments = Moments.of(rule, utility.gammas, *copulas)
        return GaussianCases(claim, correlations, copulas, rule, moments, _layers(rule, copulas))


def ends_of_range(dependence: AbstractDependence | None) -> tuple[float, float]:
    """The correlations of the worst and the best case, for a user's own concrete `dependence`."""
    if dependence is None:
        return 1.0, -1.0
    if not isinstance(dependence, Correlation):  # A solver's stand-in no longer knows them.
        raise TypeError(f"{type(dependence).__name__} states no correlations")
    # By way of text, so that 0.4 in float32 stays 0.4.
    worst, best = (float(str(np.asarray(end))) for end in (dependence.worst, dependence.best))
    return worst, best


class _Copulas(NamedTuple):
    """Each case's copula: a Gaussian one with the probability `shares`, or else an extreme one.

    A rule has a least deviation that it resolves. Nearer to ±1 than that, the copula is the mixture
    of the extreme one and the last Gaussian one that has the right correlation. It keeps the
    claim's law, is exact at ±1, and has a derivative there.
    """

    correlations: ByCase
    deviations: ByCase
    shares: ByCase

    @classmethod
    def of(cls, correlations: ByCase, least_deviation: Float[Array, ""]) -> "_Copulas":
        signs = jnp.where(correlations < 0, -1, jnp.ones_like(correlations))
        gaps, least_gap = 1 - signs * correlations, least_deviation**2 / 2
        is_mixed = gaps < least_gap
        shares = jnp.where(is_mixed, gaps / least_gap, 1)
        gaps = jnp.where(is_mixed, least_gap, gaps)
        correlations = jnp.where(is_mixed, signs * (1 - least_gap), correlations)
        return cls(correlations, jnp.sqrt(gaps * (2 - gaps)), shares)


class GaussianCases(AbstractCases):
    """A claim under the two ends of a `Correlation`."""

    claim: AbstractDistribution
    correlations: ByCase
    copulas: _Copulas
    rule: AbstractRule
    moments: Moments | None  # For an exponential utility.
    layer_edges: Float[Array, " edges"] | None

    def breaks(self) -> Breaks:
        """Those of the paper's model, which holds at ±1, and edges beside them for use near ±1."""
        return *Extremes(self.claim).breaks(), self.layer_edges

    def at(self, z: Vector, pieces: Pieces) -> tuple[Conditional, Conditional]:
        laws, floor = [], negligible_probability(z.dtype)
        for extreme, correlation, deviation, share in zip(
            self._extreme_claims(z, pieces), *self.copulas, strict=True
        ):
            values, logs = self.rule.law(correlation * z, jnp.full_like(z, deviation))
            log_rest = jnp.full_like(z, jnp.log(1 - share + floor))
            logs = jnp.concatenate([log_rest[None], logs + jnp.log(share + floor)])
            laws.append(Conditional(jnp.concatenate([extreme[None], values]), logs))
        return laws[0], laws[1]

    def log_moments(
        self, gammas: Float[Array, " terms"], z: Vector, pieces: Pieces
    ) -> tuple[Float[Array, "terms n"], Float[Array, "terms n"]]:
        assert self.moments is not None
        worst, best = (
            log_weighted_sum([share, 1 - share], [gaussian, -gammas[:, None] * extreme[None]])
            for share, gaussian, extreme in zip(
                self.copulas.shares,
                self.moments.at(z),
                self._extreme_claims(z, pieces),
                strict=True,
            )
        )
        return worst, best

    def countermonotonic(self) -> tuple[ArrayLike, ArrayLike]:
        return self.correlations[0] == -1, self.correlations[1] == -1

    def _extreme_claims(self, z: Vector, pieces: Pieces) -> list[Vector]:
        """The claim under the extreme copula that is nearer to each case."""
        rising, falling = (law.values[0] for law in Extremes(self.claim).at(z, pieces[:-1]))
        return [jnp.where(correlation < 0, falling, rising) for correlation in self.correlations]


def rule_for(claim: AbstractDistribution, tilts: Tilts) -> AbstractRule:
    """The cheapest rule that is accurate for a prepared `claim`."""
    breaks = claim.breaks()
    count = 0 if breaks is None else breaks.size
    if claim.is_stepwise():
        return Atoms.of(claim, tilts.dtype) if count <= _MOST_JUMPS else Cells.of(claim, tilts)
    return Panels(claim, tilts) if count <= _MOST_KINKS else Cells.of(claim, tilts)


def _layers(rule: AbstractRule, copulas: _Copulas) -> Float[Array, " edges"] | None:
    """Edges on both sides of the states in which V crosses a break; inf where none is needed."""
    breaks = rule.sharpest_breaks()
    if breaks is None:
        return None
    correlations, deviations = copulas.correlations[:, None, None], copulas.deviations
    needed = (jnp.abs(correlations) > STEEP_CORRELATION) & jnp.isfinite(breaks)[None, None]
    offsets = deviations[:, None] * np.array([_LAYER_EDGES], breaks.dtype)
    scores = jnp.where(needed, breaks[None, None] + offsets[:, :, None], 0)
    return jnp.sort(jnp.where(needed, scores / jnp.where(needed, correlations, 1), jnp.inf).ravel())
