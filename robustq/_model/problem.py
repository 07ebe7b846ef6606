"""The α-robust investment problem."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .constraints import AbstractConstraint
from .distributions.base import AbstractDistribution
from .markets.base import AbstractMarket
from .part import NONNEGATIVE, PROBABILITY, Part, parameter, with_array_leaves
from .paths import replace
from .utilities import AbstractUtility


def _as_tuple(constraints: Any) -> tuple[AbstractConstraint, ...]:
    several = isinstance(constraints, list | tuple)
    return with_array_leaves(tuple(constraints) if several else (constraints,))


class Problem(Part):
    """Invest `x` in `market` while holding `claim`, whose dependence on the market is unknown.

    The objective weighs the expected utility under the worst dependence by 1 - `alpha`, and under
    the best by `alpha`. A loss is a negative claim.
    """

    utility: AbstractUtility = eqx.field(converter=with_array_leaves)
    claim: AbstractDistribution = eqx.field(converter=with_array_leaves)
    market: AbstractMarket = eqx.field(converter=with_array_leaves)
    alpha: Float[Array, ""] = parameter(PROBABILITY)
    x: Float[Array, ""] = parameter(NONNEGATIVE)
    constraints: tuple[AbstractConstraint, ...] = eqx.field(converter=_as_tuple, default=())

    def check_structure(self) -> None:
        expected = [
            ("utility", self.utility, AbstractUtility, "a utility, such as WeightedExponential"),
            ("claim", self.claim, AbstractDistribution, "a distribution, such as Constant(0)"),
            ("market", self.market, AbstractMarket, "a market, such as BlackScholes"),
        ] + [
            (f"constraints[{i}]", constraint, AbstractConstraint, "a constraint, such as Floor")
            for i, constraint in enumerate(self.constraints)
        ]
        for name, value, kind, example in expected:
            if not isinstance(value, kind):
                raise ValueError(f"Problem: {name} must be {example}, got {value!r:.80}")

    def replace(self, **changes: Any) -> "Problem":
        """A copy with parameters or whole parts changed.

        A name is a dotted path (`market.theta`, `constraints.0.level`, `utility.gammas.1`) or any
        ending of one that is unambiguous (`theta`).
        """
        return replace(self, changes)
