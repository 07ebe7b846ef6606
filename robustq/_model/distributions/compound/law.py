"""The public class."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...._numerics import normal
from ...._xla.compiled import compiled
from ...part import NONNEGATIVE, Domain, Rule, alike, parameter
from ..base import (
    AbstractDistribution,
    ByTail,
    PieceNumbers,
    Scalar,
    Scores,
    for_probabilities,
    is_never_negative,
)
from ..foreign import NEGATIVE_AMOUNT, as_distribution, check_distribution
from ..loss_tables import event_rates
from ..piecewise import PiecewiseLinear
from ..samples import Empirical
from ..undefined import without_derivative
from ..zero_weights import without_zero_weights_derivatives
from .counts import Count
from .severity import decay_rate
from .table import tabulate

# Beyond this count a lattice's cells are so much wider than one amount that digits are lost.
_COUNT = Domain("a number from 0 to 10,000,000", 0, 1e7, includes_low=True, includes_high=True)
# Pieces for each band. A solver puts nodes on every piece; a quantile costs little more with many.
_SOLVER_PIECES, _QUANTILE_PIECES = 128, 1024


class Compound(AbstractDistribution):
    """The sum of a random number of independent amounts, such as a year's losses.

    The result is an amount; the claim of whoever pays it is `Loss(Compound(...))`. It has no upper
    bound until a `Net` around it adds a stop-loss.

    Args:
        severity: The law of one amount, which is never negative.
        count: The mean number of amounts.
        dispersion: The number's variance is count · (1 + dispersion · count). It is Poisson at 0,
            and negative binomial above: a dispersion of 0.04 is a rate that is uncertain by 20%.

    Example:
        >>> year = rq.Compound(rq.Gamma(shape=2, scale=1), count=10)
        >>> year.quantile([0.9, 0.99]).round(2).tolist()
        [30.3, 40.81]
    """

    severity: AbstractDistribution = eqx.field(converter=as_distribution)
    count: Float[Array, ""] = parameter(_COUNT)
    dispersion: Float[Array, ""] = parameter(NONNEGATIVE, default=0.0)

    @classmethod
    def from_events(cls, losses: ArrayLike, rates: ArrayLike, dispersion: float = 0) -> "Compound":
        """The total over a period, from a catastrophe model's table of events.

        Args:
            losses: What each event costs, in money, 0 or more.
            rates: The mean number of times that each happens in the period.
            dispersion: As for `Compound`; at 0 the events are independent.

        Example:
            >>> storms = rq.Compound.from_events(losses=[40, 75, 90], rates=[0.02, 0.01, 0.002])
            >>> round(float(storms.expected_value()), 2)
            1.73
        """
        losses, rates = event_rates(losses, rates)
        return cls(Empirical(losses, rates), rates.sum(), dispersion)  # pyright: ignore[reportArgumentType]

    def check_structure(self) -> None:
        check_distribution("Compound: severity", self.severity)

    def rules(self) -> Iterator[Rule]:
        yield Rule(is_never_negative(self.severity), f"severity {NEGATIVE_AMOUNT}")

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        return _quantile(*alike(self, p))

    def expected_value(self) -> Scalar:
        mean = self.severity.expected_value()
        return self.count * jnp.where((self.count == 0) & (mean == jnp.inf), 0, mean)

    def tail_decay_rates(self) -> ByTail:
        return math.inf, _decay_rate(alike(self, 0.0)[0])

    def ends_of_support(self) -> ByTail:
        possible = (self.count > 0) & (self.severity.ends_of_support()[1] > 0)
        return 0.0, jnp.where(possible, jnp.inf, jnp.zeros_like(self.count))

    def trusted_scores(self) -> ByTail:
        return self.prepared().trusted_scores()

    def prepared(self) -> PiecewiseLinear:
        return _tabulate(alike(self, 0.0)[0], _SOLVER_PIECES)

    def prepared_for_quantiles(self) -> PiecewiseLinear:
        return _tabulate(alike(self, 0.0)[0], _QUANTILE_PIECES)

    def at_score(self, z: Scores, piece: PieceNumbers = None) -> Scores:
        return self.prepared_for_quantiles().at_score(z)


@compiled
def _tabulate(law: Compound, size: int) -> PiecewiseLinear:
    # At a count of 0 the table holds no amount, so it cannot say what a first one would do.
    count = Count(without_derivative(law.count, law.count == 0), law.dispersion)
    return tabulate(without_zero_weights_derivatives(law.severity).prepared(), count, size)


@compiled
def _quantile(law: Compound, p: Array) -> Array:
    return for_probabilities(p, law.at_score(normal.score(p)))


@compiled
def _decay_rate(law: Compound) -> Scalar:
    return decay_rate(law.severity.prepared(), Count(law.count, law.dispersion))
