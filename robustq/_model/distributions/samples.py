"""Laws made of atoms: a sample, with or without weights."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._numerics import normal
from ..part import FINITE, NONNEGATIVE, Rule, alike, parameter
from .base import AbstractDistribution, ByTail, Scalar, for_probabilities
from .loss_tables import grid_probabilities, yearly_totals
from .steps import EvenSteps, Steps
from .undefined import without_derivative

Vector = Float[Array, " atoms"]


class Empirical(AbstractDistribution):
    """The law of a sample. Choose it to use data as they are, without fitting a formula.

    Args:
        values: The amounts, in money and in any order.
        weights: Numbers in proportion to the values' probabilities; equal if left out.

    Example:
        >>> law = rq.Empirical([0, 10, 100], weights=[90, 9, 1])
        >>> law.quantile([0.5, 0.95, 0.999]).tolist()
        [0.0, 10.0, 100.0]
    """

    values: Float[Array, " atoms"] = parameter(FINITE.of_rank(1))
    weights: Float[Array, " atoms"] | None = parameter(NONNEGATIVE.of_rank(1), default=None)

    @classmethod
    def from_grid(cls, values: ArrayLike, probabilities: ArrayLike) -> "Empirical":
        """A law that another program computed on a grid, as `aggregate` and `gemact` do.

        Probabilities at the level of a Fourier transform's rounding, about 1e-16, are dropped:
        far out on the grid they would outweigh the whole law under an exponential utility. If
        the total falls short of 1, a warning says so and the rest goes to the last value.

        Args:
            values: The grid, in money.
            probabilities: The probability of each value, not a density or a running total.

        Example:
            >>> law = rq.Empirical.from_grid([0, 1, 2, 3], [0.5, 0.5, -1e-17, 3e-17])
            >>> float(law.quantile(1))
            1.0
        """
        return cls(*grid_probabilities(values, probabilities))  # pyright: ignore[reportArgumentType]

    @classmethod
    def from_years(cls, losses: ArrayLike, years: Any, *, count: int) -> "Empirical":
        """A year's total, from a catastrophe model's table with a row for each simulated loss.

        Args:
            losses: The amount in each row, in money, 0 or more.
            years: The year of each row, as numbers or any other labels.
            count: How many years were simulated. A year with no row had no loss.

        Example:
            >>> year = rq.Empirical.from_years(losses=[30, 10, 60], years=[2, 2, 7], count=10)
            >>> year.quantile([0.8, 0.9, 1]).tolist()
            [0.0, 40.0, 60.0]
        """
        return cls(*yearly_totals(losses, years, count))  # pyright: ignore[reportArgumentType]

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
        weights = (
            jax.lax.optimization_barrier(jnp.ones_like(levels)) if weights is None else weights
        )
        return sample_quantile(levels, weights, p)

    def expected_value(self) -> Scalar:
        law = alike(self, 0.0)[0]
        return jnp.average(law.values, weights=law.weights)

    def ends_of_support(self) -> ByTail:
        present = None if self.weights is None else self.weights > 0
        return (
            jnp.min(self.values, initial=jnp.inf, where=present),
            jnp.max(self.values, initial=-jnp.inf, where=present),
        )

    def prepared(self) -> Steps:
        levels, weights = self._sorted()
        if weights is None:
            count = jax.lax.optimization_barrier(jnp.asarray(levels.size, levels.dtype))
            return EvenSteps(levels, even_scores(levels.size, count))
        return weighted_steps(levels, weights)

    def _sorted(self) -> tuple[Vector, Vector | None]:
        # The barriers keep XLA from working on a constant sample as it compiles, which is slow.
        values = jax.lax.optimization_barrier(self.values)
        if self.weights is None:
            return jnp.sort(values), None
        order = jnp.argsort(values)
        return values[order], self.weights[order]


def sample_quantile(levels: Vector, weights: Vector, p: Array) -> Array:
    """The quantile at `p` of a sample in rising order."""
    cumulative = jnp.cumsum(weights)
    # The allowance keeps p = k/n on the k-th value, whichever way the sum was rounded.
    limits = jnp.finfo(p.dtype)
    wanted = jnp.maximum(p * cumulative[-1] * (1 - 4 * limits.eps), limits.tiny)
    # The last weights may be too small to show in the sum, yet they set the end of the support.
    last = levels.size - 1 - jnp.argmax(weights[::-1] > 0)
    index = jnp.where(p == 1, last.astype(jnp.int32), jnp.searchsorted(cumulative, wanted))
    return for_probabilities(p, _within_support(levels, weights)[index])


def even_scores(size: int, count: Scalar) -> Float[Array, " size-1"]:
    """The breaks of `count` equally likely values, centred among `size` places.

    Spare places come in pairs at ±inf, and an odd one at 0, so that the breaks mirror themselves.
    """
    rank = jnp.arange(1, size // 2 + 1, dtype=count.dtype) - jnp.floor((size - count) / 2)
    lower_half = normal.score(jnp.clip(rank, 0, count / 2) / count)
    return jnp.concatenate([lower_half, -lower_half[: (size - 1) // 2][::-1]])


def weighted_steps(levels: Vector, weights: Vector) -> Steps:
    """The quantile function of a sample in rising order."""
    inside = _within_support(levels, weights)
    weights = without_derivative(weights, inside != levels)  # See `zero_weights`.
    weights = weights / weights.sum()
    below, above = jnp.cumsum(weights)[:-1], jax.lax.cumsum(weights, reverse=True)[1:]
    return Steps(inside, normal.score_between(below, above))


def _within_support(levels: Vector, weights: Vector) -> Vector:
    """A weightless outlier must not reach the utility, where it could overflow."""
    least, most = levels[jnp.argmax(weights > 0)], levels[::-1][jnp.argmax(weights[::-1] > 0)]
    return jnp.where(levels < least, least, jnp.where(levels > most, most, levels))
