"""A law given by a table of quantiles."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._numerics import normal
from ..part import FINITE, PROBABILITY, Rule, alike, parameter, with_fields
from .base import AbstractDistribution, PieceNumbers, Scalar, Scores, for_probabilities
from .scipy_interface import ScipyLaw, is_scipy_law

# `from_scipy` stops at this score. Beyond it, 1 - p keeps fewer than four digits.
_REACH = 7


class Tabulated(AbstractDistribution):
    """A law given by a table of quantiles: linear between the points, and level beyond them.

    The law is bounded by its first and last value, so a table of a loss must go as far into the
    tail as the answer depends on.

    Args:
        probabilities: Two or more, from 0 to 1, never falling. A repeated one makes a jump.
        values: The quantile at each, in money, never falling. A repeated one makes an atom.

    Example:
        >>> rq.Tabulated([0, 0.5, 1], [0, 1, 5]).quantile([0.25, 0.75]).tolist()
        [0.5, 3.0]
    """

    probabilities: Float[Array, " points"] = parameter(PROBABILITY.of_rank(1))
    values: Float[Array, " points"] = parameter(FINITE.of_rank(1))

    @classmethod
    def from_scipy(cls, frozen: Any, points: int = 2001) -> "Tabulated":
        """Tabulate a SciPy law, cutting both tails at a probability of about 1e-12.

        The table is bounded. To keep a loss's far tail, give the SciPy law itself to `Problem`,
        `Loss`, `Net` or `Compound`.

        Args:
            frozen: A `scipy.stats` law with its parameters given, in either interface.
            points: The length of the table. A discrete law with few atoms gets two for each.

        Example:
            >>> from scipy import stats
            >>> round(float(rq.Tabulated.from_scipy(stats.norm()).quantile(0.975)), 2)
            1.96
        """
        from scipy.special import ndtr  # Slow to import, and needed only with a SciPy law.

        z = np.linspace(-_REACH, _REACH, points)
        if is_scipy_law(frozen):
            law = ScipyLaw.of(frozen)
            if law.pmf is not None:
                atoms, below, _ = law.atoms(rarest=ndtr(-_REACH))
                if 2 * atoms.size <= points:
                    steps = np.repeat(np.minimum(below, 1), 2)[1:-1]
                    return cls(steps, np.repeat(atoms, 2))  # pyright: ignore[reportArgumentType]
            values = law.at_scores(z)
        elif hasattr(frozen, "ppf") and hasattr(frozen, "isf"):
            values = np.where(z <= 0, frozen.ppf(ndtr(z)), frozen.isf(ndtr(-z)))
        else:
            raise ValueError(f"from_scipy needs a frozen scipy.stats law, got {frozen!r:.80}")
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
        return for_probabilities(p, law._interpolate(p, None))

    def prepared(self) -> "Tabulated":
        # Points at p = 0 or 1 but the innermost carry no mass; keep them from the utility.
        p, values = self.probabilities, self.values
        least = values[jnp.maximum(jnp.sum(p == 0) - 1, 0)]
        most = values[jnp.minimum(jnp.sum(p < 1), p.size - 1)]
        values = jnp.where(p == 0, least, jnp.where(p == 1, most, values))
        return with_fields(self, {"values": values})

    def breaks(self) -> Float[Array, " breaks"]:
        return normal.score(self.probabilities)

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        return self._interpolate(normal.cdf(z), piece)

    def expected_value(self) -> Scalar:
        p, values = self.probabilities, self.values
        inner = jnp.sum(jnp.diff(p) * (values[:-1] + values[1:]) / 2)
        return p[0] * values[0] + inner + (1 - p[-1]) * values[-1]

    def _interpolate(self, p: Array, piece: PieceNumbers) -> Array:
        if piece is None:
            piece = jnp.searchsorted(self.probabilities, p)
        left, right = jnp.maximum(piece - 1, 0), jnp.minimum(piece, self.values.size - 1)
        width = self.probabilities[right] - self.probabilities[left]
        share = jnp.where(width > 0, p - self.probabilities[left], 0) / jnp.where(
            width > 0, width, 1
        )
        return self.values[left] + share * (self.values[right] - self.values[left])
