"""The α-robust investment problem."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .constraints import AbstractConstraint, Restriction, is_total
from .dependence.base import AbstractDependence
from .distributions.base import AbstractDistribution
from .distributions.foreign import as_distribution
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
    the best by `alpha`. Every function of robustq starts from a problem. It is a pytree, so it can
    pass through `jit`, `vmap` and `grad`.

    Args:
        utility: The utility of total wealth, which is the portfolio plus the claim.
        claim: The law of the claim, in money at the horizon. A loss is negative.
        market: The market to invest in.
        alpha: The optimism, from 0 (plan for the worst dependence) to 1 (for the best).
        x: The budget, in money today.
        constraints: Limits on the position, such as `ValueAtRisk` or `Leverage`.
        dependence: A `Correlation`, if something is known of how the claim moves with the
            portfolio. Without it every dependence is possible, as in the paper.

    Example:
        >>> utility = rq.WeightedExponential(weights=[950, 950], gammas=[0.010, 0.012])
        >>> market = rq.BlackScholes(r=0.02, theta=0.25, T=1, sigma=0.2)
        >>> problem = rq.Problem(utility, rq.Uniform(0, 2), market, alpha=0.25, x=7.66)
        >>> print(f"{rq.solve(problem).payoff(0.8):.2f}")
        18.61
    """

    utility: AbstractUtility = eqx.field(converter=with_array_leaves)
    claim: AbstractDistribution = eqx.field(converter=as_distribution)
    market: AbstractMarket = eqx.field(converter=with_array_leaves)
    alpha: Float[Array, ""] = parameter(PROBABILITY)
    x: Float[Array, ""] = parameter(NONNEGATIVE)
    constraints: tuple[AbstractConstraint, ...] = eqx.field(converter=_as_tuple, default=())
    dependence: AbstractDependence | None = None

    def check_structure(self) -> None:
        expected = [
            ("utility", self.utility, AbstractUtility, "a utility, such as WeightedExponential"),
            ("claim", self.claim, AbstractDistribution, "a distribution, such as Constant(0)"),
            ("market", self.market, AbstractMarket, "a market, such as BlackScholes"),
        ] + [
            (f"constraints[{i}]", constraint, AbstractConstraint, "a constraint, such as Floor")
            for i, constraint in enumerate(self.constraints)
        ]
        if self.dependence is not None:
            expected.append(("dependence", self.dependence, AbstractDependence, "a Correlation"))
        for name, value, kind, example in expected:
            if not isinstance(value, kind):
                raise ValueError(f"Problem: {name} must be {example}, got {value!r:.80}")

    def restrictions(self) -> tuple[Restriction, ...]:
        """What each constraint asks of the portfolio's quantile.

        A total `ValueAtRisk` can be met in many ways, and gives only what they all imply.
        """
        claim = self.claim.prepared() if any(map(is_total, self.constraints)) else self.claim
        return tuple(each.on_portfolio(claim, self.market) for each in self.constraints)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with parameters or whole parts changed.

        A name is a dotted path (`market.theta`, `constraints.0.level`, `utility.gammas.1`) or any
        ending of one that is unambiguous (`theta`).

        Example:
            >>> print(problem.replace(alpha=1, theta=0.5).market.theta)
            0.5
        """
        return replace(self, changes)


# `dependence` is Problem's own last argument. In a subclass it is given by keyword, so that the
# subclass's fields keep the places that they had before it was added.
Problem.__dataclass_fields__["dependence"].kw_only = True  # pyright: ignore
