"""A problem as the grid-based solvers see it: what holds in the state with each score z."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._model.constraints import Average
from .._model.distributions.base import AbstractDistribution
from .._model.problem import Problem
from .._model.utilities import AbstractMarginal, AbstractUtility
from .._xla.vectors import stored

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
Pieces = tuple[Int[Array, " n"] | None, ...]


class States(NamedTuple):
    """The data at some scores."""

    log_price: Vector  # log Qρ(1 - p)
    worst: Vector  # Qϑ(p)
    best: Vector  # Qϑ(1 - p)
    marginal: AbstractMarginal
    floors: Float[Array, "floors n"]  # Row 0 is the floor that every problem has.
    floor: Vector
    weights: Float[Array, "averages n"]
    pole: Vector | None  # The wealth at which V_x becomes infinite.


class Terms(eqx.Module):
    """A problem's laws, prepared, with its constraints sorted by form."""

    utility: AbstractUtility
    claim: AbstractDistribution
    kernel: AbstractDistribution
    alpha: Scalar
    x: Scalar
    floors: tuple[AbstractDistribution, ...]
    caps: tuple[Scalar, ...]
    averages: tuple[Average, ...]
    # For each constraint, its place in the list of floors, then caps, then averages.
    places: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "Terms":
        asked = [constraint.restriction() for constraint in problem.constraints]
        floors, caps, averages = (
            {
                i: restriction[form]
                for i, restriction in enumerate(asked)
                if restriction[form] is not None
            }
            for form in range(3)
        )
        order = [*floors, *caps, *averages]
        return cls(
            problem.utility,
            problem.claim.prepared(),
            problem.market.kernel().prepared(),
            problem.alpha,
            problem.x,
            *(tuple(form.values()) for form in (floors, caps, averages)),  # pyright: ignore
            places=tuple(order.index(i) for i in range(len(asked))),
        )

    @property
    def cap(self) -> Scalar:
        if not self.caps:
            return jnp.full_like(self.x, jnp.inf)
        return functools.reduce(lambda a, b: jnp.where(b < a, b, a), self.caps)

    @property
    def least(self) -> Float[Array, " averages"]:
        """What each average must reach."""
        return jnp.array([average.least for average in self.averages], self.x.dtype)

    @property
    def rising_floors(self) -> tuple[bool, ...]:
        """For each row of `States.floors`, whether it changes between breaks."""
        return (False, *(not floor.is_stepwise() for floor in self.floors))

    def breaks(self) -> tuple[Float[Array, " _"] | None, ...]:
        """The rising scores at which each input jumps or has a kink, in the order of `Pieces`."""
        claim, kernel = self.claim.breaks(), self.kernel.breaks()
        mirrored = None if claim is None or self.claim.has_symmetric_breaks() else -claim[::-1]
        laws = (*self.floors, *(average.weight for average in self.averages))
        priced = None if kernel is None else -kernel[::-1]
        return (claim, mirrored, priced, *(law.breaks() for law in laws))

    def at(self, z: Vector, pieces: Pieces | None = None) -> States:
        """The data at `z`. `pieces` counts each input's breaks below z, to pick a side of them."""
        direct, mirrored, priced, *others = pieces or (None,) * len(self.breaks())
        opposite = _mirror(self.claim, direct if mirrored is None else mirrored)
        worst, best = map(stored, self.claim.at_both_ends(z, direct, opposite))
        pole, base = self._domain(best)
        laws = (*self.floors, *(average.weight for average in self.averages))
        rows = jnp.stack([base, *(law.at_score(z, k) for law, k in zip(laws, others, strict=True))])
        floors = rows[: 1 + len(self.floors)]
        return States(
            self.kernel.log_at_score(-z, _mirror(self.kernel, priced)),
            worst,
            best,
            self.utility.marginal(worst, best, self.alpha),
            floors,
            functools.reduce(lambda a, b: jnp.where(b > a, b, a), floors),
            rows[1 + len(self.floors) :],
            pole,
        )

    def _domain(self, best: Vector) -> tuple[Vector | None, Vector]:
        """The pole of V_x, and the floor that keeps wealth at 0 or more and just above the pole."""
        lowest = self.utility.lowest_wealth()
        if lowest is None:
            return None, jnp.zeros_like(best)
        limits = jnp.finfo(best.dtype)
        least, median = self.claim.quantile(jnp.array([0, 0.5], best.dtype))
        # Q rises, so unless α = 1 it must cover the greatest loss in every state.
        pole = jnp.where(
            lowest == -jnp.inf, -jnp.inf, lowest - jnp.where(self.alpha < 1, least, best)
        )
        size = jnp.abs(pole) + jnp.abs(lowest) + jnp.where(self.alpha < 1, median - least, 0)
        margin = 4 * limits.eps * jnp.where(jnp.isfinite(size), size, 0) + limits.tiny**0.5
        return pole, jnp.maximum(pole + margin, 0)

    def contradicts(self) -> Array:
        """Whether no payoff at any price meets the constraints."""
        top = jnp.ones_like(self.x)
        base = self._domain(self.claim.quantile(0 * top))[1]
        needs = [base, *(floor.quantile(top) for floor in self.floors), *self.least]
        return (base == jnp.inf) | (functools.reduce(jnp.maximum, needs) > self.cap)


def _mirror(law: AbstractDistribution, piece: Array | None) -> Array | None:
    breaks = law.breaks()
    return None if piece is None or breaks is None else breaks.size - piece


def moved(q: Vector, step: Vector, pole: Vector | None) -> tuple[Vector, Vector]:
    """q after a Newton step, and its derivative in the step.

    Near a pole V_x is a power of the distance to it, so the step is taken in that distance's
    logarithm: exact for power utility, and never out of the domain.
    """
    if pole is None:
        return q + step, jnp.ones_like(q)
    near = pole > -jnp.inf
    distance = jnp.where(near, q - pole, 1)
    reach = 0.4 * jnp.log(jnp.finfo(q.dtype).max)
    exponent = jnp.where(near, jnp.clip(step / distance, -reach, reach), 0)
    factor = jnp.exp(exponent)
    curved = jnp.where(exponent < -1, pole + distance * factor, q + distance * jnp.expm1(exponent))
    return jnp.where(near, curved, q + step), factor
