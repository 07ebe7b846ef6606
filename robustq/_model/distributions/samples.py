"""Laws given by data: a sample of atoms, or a table of quantiles."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._numerics import normal
from ..part import FINITE, NONNEGATIVE, PROBABILITY, Rule, alike, parameter, with_fields
from .base import AbstractDistribution, AbstractScoreDistribution, Pieces, Scores


class Steps(AbstractScoreDistribution):
    """A step function of the score: `levels[k]` between `scores[k - 1]` and `scores[k]`."""

    levels: Float[Array, " atoms"]
    scores: Float[Array, " atoms-1"]

    def breaks(self) -> Float[Array, " breaks"] | None:
        return self.scores if self.scores.size else None

    def at_score(self, z: Scores, piece: Pieces = None) -> Scores:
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


class _EvenSteps(Steps):
    """Steps of equal probability."""

    def has_symmetric_breaks(self) -> bool:
        return True


class Empirical(AbstractDistribution):
    """Atoms at `values`, in any order, with probabilities in proportion to `weights`."""

    values: Float[Array, " atoms"] = parameter(FINITE.of_rank(1))
    weights: Float[Array, " atoms"] | None = parameter(NONNEGATIVE.of_rank(1), default=None)

    def check_structure(self) -> None:
        if self.weights is not None and self.weights.shape != self.values.shape:
            raise ValueError(
                f"Empirical: values and weights must have the same length, "
                f"got {self.values.size} values and {self.weights.size} weights"
            )

    def rules(self) -> Iterator[Rule]:
        if self.weights is not None:
            yield Rule(self.weights.sum() > 0, "weights must not all be zero, got {weights}")

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        law, p = alike(self, p)
        levels, weights = law._sorted()
        cumulative = jnp.cumsum(weights)
        # The allowance keeps p = k/n on the k-th value, whichever way the sum was rounded.
        limits = jnp.finfo(p.dtype)
        wanted = jnp.maximum(p * cumulative[-1] * (1 - 4 * limits.eps), limits.tiny)
        return jnp.where((p >= 0) & (p <= 1), levels[jnp.searchsorted(cumulative, wanted)], jnp.nan)

    def prepared(self) -> Steps:
        levels, weights = self._sorted()
        if self.weights is None:
            count = jnp.arange(1, levels.size, dtype=levels.dtype) / levels.size
            count = jax.lax.optimization_barrier(count)
            return _EvenSteps(levels, normal.score_between(count, count[::-1]))
        weights = weights / weights.sum()
        below, above = jnp.cumsum(weights)[:-1], jax.lax.cumsum(weights, reverse=True)[1:]
        return Steps(levels, normal.score_between(below, above))

    def _sorted(self) -> tuple[Array, Array]:
        # The barriers keep XLA from working on a constant sample as it compiles, which is slow.
        values = jax.lax.optimization_barrier(self.values)
        if self.weights is None:
            return jnp.sort(values), jax.lax.optimization_barrier(jnp.ones_like(values))
        order = jnp.argsort(values)
        values, weights = values[order], self.weights[order]
        # A weightless outlier must not reach the utility, where it could overflow.
        least, most = values[jnp.argmax(weights > 0)], values[::-1][jnp.argmax(weights[::-1] > 0)]
        return jnp.where(values < least, least, jnp.where(values > most, most, values)), weights


class Tabulated(AbstractDistribution):
    """The quantile that is linear between the points, and level beyond the first and last."""

    probabilities: Float[Array, " points"] = parameter(PROBABILITY.of_rank(1))
    values: Float[Array, " points"] = parameter(FINITE.of_rank(1))

    @classmethod
    def from_scipy(cls, frozen: Any, points: int = 2001) -> "Tabulated":
        """Tabulate a frozen `scipy.stats` law on `points` scores; tails end at p = 1e-12."""
        if not (hasattr(frozen, "ppf") and hasattr(frozen, "isf")):
            raise ValueError(f"from_scipy needs a frozen scipy.stats law, got {frozen!r:.80}")
        from scipy.special import ndtr  # Slow to import, and needed only here.

        z = np.linspace(-7, 7, points)
        values = np.where(z <= 0, frozen.ppf(ndtr(z)), frozen.isf(ndtr(-z)))
        return cls(ndtr(z), np.maximum.accumulate(values))  # pyright: ignore[reportArgumentType]

    def check_structure(self) -> None:
        if self.probabilities.shape != self.values.shape or self.values.size < 2:
            raise ValueError(
                f"Tabulated: probabilities and values must have the same length, 2 or more, "
                f"got {self.probabilities.size} probabilities and {self.values.size} values"
            )

    def rules(self) -> Iterator[Rule]:
        p, values = self.probabilities, self.values
        yield Rule(p[1:] >= p[:-1], "probabilities must not decrease, got {probabilities}")
        yield Rule(values[1:] >= values[:-1], "values must not decrease, got {values}")

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        law, p = alike(self, p)
        return jnp.where((p >= 0) & (p <= 1), law._interpolate(p, None), jnp.nan)

    def prepared(self) -> "Tabulated":
        # Points at p = 0 or 1 but the innermost carry no mass; keep them from the utility.
        p, values = self.probabilities, self.values
        least = values[jnp.maximum(jnp.sum(p == 0) - 1, 0)]
        most = values[jnp.minimum(jnp.sum(p < 1), p.size - 1)]
        values = jnp.where(p == 0, least, jnp.where(p == 1, most, values))
        return with_fields(self, {"values": values})

    def breaks(self) -> Float[Array, " breaks"]:
        return normal.score(self.probabilities)

    def at_score(self, z: Scores, piece: Pieces = None) -> Scores:
        return self._interpolate(normal.cdf(z), piece)

    def _interpolate(self, p: Array, piece: Pieces) -> Array:
        if piece is None:
            piece = jnp.searchsorted(self.probabilities, p)
        left, right = jnp.maximum(piece - 1, 0), jnp.minimum(piece, self.values.size - 1)
        width = self.probabilities[right] - self.probabilities[left]
        share = jnp.where(width > 0, p - self.probabilities[left], 0) / jnp.where(
            width > 0, width, 1
        )
        return self.values[left] + share * (self.values[right] - self.values[left])
