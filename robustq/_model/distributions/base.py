"""What every law offers: a quantile function for users, and its form in scores for solvers.

The *score* of a probability p is z = Φ⁻¹(p). It tells 1 - 1e-30 from 1, which p itself cannot.
"""

import abc
import dataclasses
import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._numerics import normal
from ..._numerics.roots import bisect
from ..._xla.compiled import compiled
from ..part import Part, alike
from . import integration

Scalar = Float[Array, ""]
ByTail = tuple[Scalar | float, Scalar | float]  # A float where it is known without computing.
Scores = Float[Array, "*shape"]
PieceNumbers = Int[Array, "*shape"] | None

LAST_SCORE = 40.0
"""Beyond this score a probability is zero in float64."""


class AbstractDistribution(Part):
    """The law of an amount of money. Subclass it for a law that robustq lacks.

    A subclass defines `quantile`. If that has jumps or kinks it also defines `breaks`, and if a
    tail is exponential or heavier, `tail_decay_rates`. Its fields that hold numbers can be
    replaced, swept and differentiated. `-law` is `Loss(law)`.

    Solvers call the undocumented methods, on the result of `prepared`.

    Example:
        >>> class Exponential(rq.AbstractDistribution):
        ...     mean: float
        ...
        ...     def quantile(self, p):
        ...         return -self.mean * jnp.log1p(-jnp.asarray(p))
        ...
        ...     def tail_decay_rates(self):
        ...         return jnp.inf, 1 / self.mean
        >>> round(float(Exponential(mean=3.0).expected_value()), 6)
        3.0
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A field may have the name of a method, which must then not pass for the field's default.
        for name in inspect.get_annotations(cls):
            if name not in vars(cls) and name in vars(AbstractDistribution):
                setattr(cls, name, dataclasses.field())

    @abc.abstractmethod
    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        """The least amount that is not exceeded with probability `p`.

        Args:
            p: Probabilities, of any shape. 0 and 1 give the ends of the support.

        Returns:
            Amounts of money, in the shape of `p`.

        Example:
            >>> float(problem.claim.quantile(0.25))
            0.5
        """

    def expected_value(self) -> Scalar:
        """The mean, in money.

        Returns:
            inf or -inf if a tail is too heavy to have a mean, and NaN if both are.

        Example:
            >>> float(problem.claim.expected_value())
            1.0
        """
        return _mean(alike(self, 0.0)[0])

    def __neg__(self) -> "AbstractDistribution":
        from .loss import Loss  # It is a subclass of this one.

        return Loss(self)

    def breaks(self) -> Float[Array, " breaks"] | None:
        """The scores Φ⁻¹(p), in rising order, at which the quantile jumps or has a kink."""
        return None

    def tail_decay_rates(self) -> ByTail:
        """How fast the lower and the upper tail fall, per unit of money.

        Returns:
            The suprema of the g for which E exp(-g Y), and E exp(g Y), are finite; at the rate
            itself the moment counts as infinite. A rate is 0 for a tail that is heavier than any
            exponential, and inf for one that is bounded, lighter than any, or not known.

        Example:
            >>> [float(rate) for rate in rq.LogNormal(0, 1).tail_decay_rates()]
            [inf, 0.0]
        """
        return math.inf, math.inf

    def ends_of_support(self) -> ByTail:
        """The quantiles at 0 and 1, for laws that know them without building anything."""
        law, p = alike(self, [0.0, 1.0])
        ends = law.quantile(p)
        return ends[0], ends[1]

    def trusted_scores(self) -> ByTail:
        """The scores between which `at_score` is accurate; beyond them it may level off."""
        if type(self).at_score is not AbstractDistribution.at_score:
            return -math.inf, math.inf
        infinity = alike(self, jnp.inf)[1]
        # `quantile` sees only p, which rounds to 0 or 1. That loses something if there is no end.
        limits = jnp.finfo(infinity.dtype)
        last = normal.score(jnp.array([limits.tiny, 4 * limits.epsneg], infinity.dtype))
        least, most = jax.lax.stop_gradient(self.ends_of_support())
        return (
            jnp.where(jnp.isfinite(least), -infinity, last[0]),
            jnp.where(jnp.isfinite(most), infinity, -last[1]),
        )

    def prepared(self) -> "AbstractDistribution":
        """The same law with any sorting or tabulating done, for repeated evaluation."""
        return self

    def prepared_for_quantiles(self) -> "AbstractDistribution":
        """`prepared`, or a finer table where that one is kept short for the solver's sake."""
        return self.prepared()

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        """The quantile at Φ(z). `piece`, the number of breaks below z, picks a side at a jump."""
        limits = jnp.finfo(z.dtype)
        breaks = self.breaks()
        if piece is not None and breaks is not None:
            ends = jnp.pad(breaks.astype(z.dtype), 1, constant_values=(-jnp.inf, jnp.inf))
            # Far enough inside the piece that rounding Φ(z) does not carry it over a break.
            margin = float(limits.eps) ** 0.7
            z = jnp.clip(z, ends[piece] + margin, ends[piece + 1] - margin)
        return self.quantile(jnp.clip(normal.cdf(z), limits.tiny, 1 - limits.epsneg))

    def at_both_ends(
        self, z: Scores, piece: PieceNumbers, opposite: PieceNumbers
    ) -> tuple[Scores, Scores]:
        """`at_score` at z and at -z, for laws that can share work between the two."""
        return self.at_score(z, piece), self.at_score(-z, opposite)

    def log_at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        """The logarithm of `at_score`, for a positive law."""
        return jnp.log(jnp.maximum(self.at_score(z, piece), jnp.finfo(z.dtype).tiny))

    def score_of(self, value: Float[Array, "*shape"]) -> Scores:
        """The score at which the quantile reaches `value`."""
        reach = jnp.full_like(value, LAST_SCORE)
        return bisect(lambda z: self.at_score(z) - value, -reach, reach)

    def has_symmetric_breaks(self) -> bool:
        """Whether the breaks are known, without looking at values, to mirror themselves."""
        return False

    def is_stepwise(self) -> bool:
        """Whether the quantile is constant between its breaks."""
        return False


class AbstractScoreDistribution(AbstractDistribution):
    """A law that defines `at_score`, which keeps the upper tail that p near 1 rounds away."""

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        return _quantile_by_score(*alike(self, p))


@compiled(quick=True)
def _mean(law: AbstractDistribution) -> Scalar:
    return integration.mean(law.prepared())


@compiled(quick=True)
def _quantile_by_score(law: AbstractScoreDistribution, p: Array) -> Array:
    return for_probabilities(p, law.at_score(normal.score(p)))


@compiled(quick=True)
def is_never_negative(law: AbstractDistribution) -> Bool[Array, ""]:
    """Whether `law` can be that of an amount, such as the size of a loss."""
    return jnp.logical_not(law.ends_of_support()[0] < 0)


def for_probabilities(p: Array, values: Array) -> Array:
    """`values`, with NaN wherever `p` is no probability."""
    return jnp.where((p >= 0) & (p <= 1), values, jnp.nan)
