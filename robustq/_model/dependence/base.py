"""What the objective needs to know of a dependence: the claim's law in each state, in each case.

A state is known by the portfolio's score z = Φ⁻¹(p).
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._numerics.mixtures import log_sum_exp
from ..distributions.base import AbstractDistribution
from ..part import Part
from ..utilities import AbstractUtility

Vector = Float[Array, " n"]
ByCase = Float[Array, "2"]
"""A number for the worst case, and one for the best."""
Breaks = tuple[Float[Array, " _"] | None, ...]
"""Some lists of scores, each in rising order, at which a function of z jumps or has a kink."""
Pieces = tuple[Int[Array, " n"] | None, ...]
"""For each list of `Breaks`, how many lie below each z. That picks a side for a z on a break."""


class Conditional(NamedTuple):
    """The claim's law in each of n states, as atoms. Where the claim is sure, it is the first."""

    values: Float[Array, "atoms n"]
    log_probabilities: Float[Array, "atoms n"] | None  # None if there is one atom.

    def log_moments(self, gammas: Float[Array, " terms"]) -> Float[Array, "terms n"]:
        """log E[exp(-γ ϑ) | z] for each γ."""
        if self.log_probabilities is None:
            return -gammas[:, None] * self.values
        exponents = -gammas[:, None, None] * self.values[None]
        return log_sum_exp(exponents + self.log_probabilities[None], axis=1)


class AbstractCases(eqx.Module):
    """A claim, coupled to the portfolio in the worst way and in the best. Pairs keep that order."""

    claim: eqx.AbstractVar[AbstractDistribution]

    @abc.abstractmethod
    def breaks(self) -> Breaks:
        """Where the conditional laws jump, have a kink, or change too fast for a smooth grid."""

    @abc.abstractmethod
    def at(self, z: Vector, pieces: Pieces) -> tuple[Conditional, Conditional]:
        """The claim's law in the states `z`."""

    @abc.abstractmethod
    def countermonotonic(self) -> tuple[ArrayLike, ArrayLike]:
        """Whether the claim is Qϑ(1 - p) for sure, so that great losses meet only great wealth."""

    def smooths_breaks(self) -> bool:
        """Whether V turns gradually at breaks of the claim, which `breaks` then leaves out."""
        return False

    def log_moments(
        self, gammas: Float[Array, " terms"], z: Vector, pieces: Pieces
    ) -> tuple[Float[Array, "terms n"], Float[Array, "terms n"]]:
        """log E[exp(-γ ϑ) | z], which is all that an exponential utility needs of the claim."""
        worst, best = self.at(z, pieces)
        return worst.log_moments(gammas), best.log_moments(gammas)

    def least_claims(self, laws: tuple[Conditional, Conditional]) -> tuple[Vector, Vector]:
        """The least claim that wealth must cover in each state of `laws`, a result of `at`.

        Q does not decrease, so that is the least in this state or in any state below it.
        """
        least = self.claim.ends_of_support()[0]
        worst, best = (
            jnp.where(sure, law.values[0], least)
            for law, sure in zip(laws, self.countermonotonic(), strict=True)
        )
        return worst, best


class AbstractDependence(Part):
    """A range of dependences between the claim and the portfolio, as a problem's `dependence`."""

    @abc.abstractmethod
    def cases(self, claim: AbstractDistribution, utility: AbstractUtility) -> AbstractCases:
        """The two ends of the range, for a prepared `claim`.

        If `utility` is exponential, only `log_moments` will be asked for, and with its γ, so that
        whatever does not depend on the state can be worked out here, once.
        """

    def smooths_claim(self) -> Bool[Array, ""] | None:
        """Whether V is smooth in z whatever jumps the claim has; None if it never is."""
        return None


class KnownCases(AbstractDependence):
    """Stands in for a dependence whose cases have been worked out, for one claim and utility."""

    known: AbstractCases

    def cases(self, claim: AbstractDistribution, utility: AbstractUtility) -> AbstractCases:
        return self.known
