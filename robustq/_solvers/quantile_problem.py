"""A problem in the quantile form of the paper's (3.9), with its constraints added.

    maximise     ∫ V(Q(p), p) dp
    subject to   ∫ Q(p) Qρ(1-p) dp = x,   Q nondecreasing,   floors ≤ Q ≤ caps,
                 ∫ weight(p) Q(p) dp ≥ least  for each average,   dQ/dz ≤ max_growth · Q

Everything here is a function of the score z = Φ⁻¹(p), which keeps both tails of p.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.constraints import Average, Restriction, needs_split
from .._model.dependence.base import Breaks, Pieces
from .._model.distributions.base import AbstractDistribution
from .._model.integrands import AbstractIntegrand
from .._model.objective import Objective
from .._model.part import with_fields
from .._model.problem import Problem
from .._numerics import normal

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
PerAverage = Float[Array, " averages"]

# A floor outruns the limit on growth if its logarithm rises faster by more than rounding explains.
_ROUNDINGS_IN_A_SLOPE = 1e3


class Coefficients(NamedTuple):
    """The problem's data in some states."""

    integrand: AbstractIntegrand  # V
    log_kernel: Vector  # log Qρ(1 - p)
    floors: Float[Array, "floors n"]  # Row 0 is the floor that every problem has.
    floor: Vector  # The highest of them.
    average_weights: Float[Array, "averages n"]


class QuantileProblem(eqx.Module):
    """A problem with its laws prepared, and its constraints sorted by their form."""

    objective: Objective
    kernel: AbstractDistribution
    x: Scalar
    floors: tuple[AbstractDistribution, ...]
    caps: tuple[Scalar, ...]
    averages: tuple[Average, ...]
    max_growths: tuple[Scalar, ...]
    cash_only: Bool[Array, ""] | None  # Whether Q must be constant; None if it never must.
    # For each of the user's constraints, its place in the four lists above, laid end to end.
    places: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "QuantileProblem":
        if any(map(needs_split, problem.constraints)):
            raise TypeError("a total ValueAtRisk has a quantile form only once its split is chosen")
        objective = Objective.of(problem)
        # With the objective's claim, so that it is prepared only once.
        restrictions = with_fields(problem, {"claim": objective.cases.claim}).restrictions()
        positions = [
            [i for i, each in enumerate(restrictions) if getattr(each, form) is not None]
            for form in Restriction._fields
        ]
        floors, caps, averages, max_growths = (
            tuple(getattr(restrictions[i], form) for i in chosen)
            for form, chosen in zip(Restriction._fields, positions, strict=True)
        )
        order = [i for chosen in positions for i in chosen]
        return cls(
            objective,
            problem.market.kernel().prepared(),
            problem.x,
            floors,
            caps,
            averages,
            max_growths,
            problem.market.cash_only(),
            tuple(order.index(i) for i in range(len(restrictions))),
        )

    @property
    def cap(self) -> Scalar:
        """The lowest cap; infinite if there is none."""
        return _lowest(self.caps) if self.caps else jnp.full_like(self.x, jnp.inf)

    @property
    def max_growth(self) -> Scalar | None:
        """The c of dQ/dz ≤ c Q; None without a limit on leverage."""
        if not self.max_growths:
            return None
        # A ramp must rise by more than rounding, or it could not be told from a flat.
        lowest = _lowest(self.max_growths) + float(jnp.finfo(self.x.dtype).eps) ** 0.6
        return lowest if self.cash_only is None else jnp.where(self.cash_only, 0, lowest)

    @property
    def least_averages(self) -> PerAverage:
        """What each average must reach."""
        return jnp.array([average.least for average in self.averages], self.x.dtype)

    @property
    def rising_floors(self) -> tuple[bool, ...]:
        """For each row of `Coefficients.floors`, whether it changes between its breaks."""
        return (False, *(not floor.is_stepwise() for floor in self.floors))

    def breaks(self) -> Breaks:
        """The scores at which each input jumps or has a kink: the kernel, the constraints, V."""
        kernel = self.kernel.breaks()
        mirrored_kernel = None if kernel is None else -kernel[::-1]
        laws = (law.breaks() for law in self._constraint_laws())
        return (mirrored_kernel, *laws, *self.objective.breaks())

    def count_breaks(self) -> int:
        return sum(scores.size for scores in self.breaks() if scores is not None)

    def at(self, z: Vector, pieces: Pieces | None = None) -> Coefficients:
        """The data at `z`. `pieces` picks a side for a score that lies on a break."""
        laws = self._constraint_laws()
        kernel_piece, *others = pieces or (None,) * len(self.breaks())
        integrand = self.objective.at(z, tuple(others[len(laws) :]))
        rows = [law.at_score(z, piece) for law, piece in zip(laws, others, strict=False)]
        floors = [integrand.least_wealth, *rows[: len(self.floors)]]
        if self.cash_only is not None:  # A constant must reach the top of every floor.
            floors = [
                jnp.where(self.cash_only & (top > floor), top, floor)
                for top, floor in zip(self._tops_of_floors(), floors, strict=True)
            ]
        kernel_breaks = self.kernel.breaks()
        if kernel_piece is not None and kernel_breaks is not None:
            kernel_piece = kernel_breaks.size - kernel_piece  # The kernel is taken at -z.
        return Coefficients(
            integrand,
            self.kernel.log_at_score(-z, kernel_piece),
            jnp.stack(floors),
            functools.reduce(lambda a, b: jnp.where(b > a, b, a), floors),
            jnp.array(rows[len(self.floors) :], z.dtype).reshape(-1, z.size),
        )

    def is_contradictory(self) -> Bool[Array, ""]:
        """Whether no payoff at any price meets the constraints."""
        base, *tops = self._tops_of_floors()
        needed = functools.reduce(jnp.maximum, [*tops, *self.least_averages], base)
        contradictory = (needed > self.cap) | self.objective.needs_unbounded_wealth()
        if self.cash_only is not None:
            contradictory |= self.cash_only & (needed == jnp.inf)
        if (max_growth := self.max_growth) is not None:
            far = normal.farthest_score(self.x.dtype)
            z = jnp.array([far - 1, far], self.x.dtype)
            rounding = _ROUNDINGS_IN_A_SLOPE * jnp.finfo(z.dtype).eps
            for floor in self.floors:
                before, last = floor.log_at_score(z)
                contradictory |= last - before > max_growth + rounding
        # An infinite floor, as a total one over an unbounded loss is, is so in every state.
        for floor in self.floors:
            contradictory |= floor.quantile(jnp.full_like(self.x, 0.5)) == jnp.inf
        return contradictory | jnp.any(self.least_averages == jnp.inf)

    def _tops_of_floors(self) -> list[Scalar]:
        one = jnp.ones_like(self.x)
        return [self.objective.least_top_wealth(), *(law.quantile(one) for law in self.floors)]

    def _constraint_laws(self) -> tuple[AbstractDistribution, ...]:
        return (*self.floors, *(average.weight for average in self.averages))


def _lowest(values: tuple[Scalar, ...]) -> Scalar:
    """The minimum, with its whole derivative going to the first of any that are equal."""
    return functools.reduce(lambda a, b: jnp.where(b < a, b, a), values)
