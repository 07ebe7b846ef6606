"""Quadrature rules for the claim when its score is normal, with any mean and deviation."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import normal
from ..._numerics.mixtures import log_sum_exp
from ..distributions.base import AbstractDistribution
from ..utilities import AbstractUtility, WeightedExponential
from .base import Vector

DEPTH = 30.0
"""An integrand is negligible below exp(-this) of its peak, which is 1e-13."""
# A panel errs like a high power of its width, so equal errors take widths that go like a high root
# of the integrand.
_ERROR_POWER = 16
# A change of 6 in the integrand's logarithm is about as hard to integrate as a width of 1.
_WIDTH_PER_LOG = 1 / 6
# The wealths at which u' is tried lie above the least one by these shares of the claim's spread.
_TRIAL_WEALTHS = (1e-6, 1e-3, 1e-1)


class Nodes(NamedTuple):
    """Values of the claim and their weights, for each of n normal laws of its score."""

    values: Float[Array, "nodes n"]
    log_weights: Float[Array, "nodes n"]


class AbstractRule(eqx.Module):
    """A way to take expectations of functions of the claim."""

    @abc.abstractmethod
    def law(self, means: Vector, deviations: Vector) -> Nodes:
        """The claim's law, when its score is normal with each of these means and deviations."""

    @abc.abstractmethod
    def count_nodes(self) -> int:
        """How many values each such law has."""

    @abc.abstractmethod
    def least_deviation(self) -> Float[Array, ""]:
        """The deviation below which the rule, or its derivative, is no longer accurate."""

    @abc.abstractmethod
    def sharpest_breaks(self) -> Float[Array, " breaks"] | None:
        """The scores of the jumps and kinks that matter most, in any order."""

    def log_moments(
        self, gammas: Float[Array, " terms"], means: Vector, deviations: Vector
    ) -> Float[Array, "terms n"]:
        """log E[exp(-γ ϑ)] under `law`."""
        values, log_weights = self.law(means, deviations)
        return log_sum_exp(log_weights[None] - gammas[:, None, None] * values[None], axis=1)


class Tilts(eqx.Module):
    """Some of the functions u'(q + ϑ) that a rule will integrate, to show it where to put nodes.

    Marginal utility *tilts* the claim's law towards losses, sometimes by many deviations.
    """

    utility: AbstractUtility
    wealths: Float[Array, " trials"]  # Not needed for an exponential utility.

    @classmethod
    def of(cls, utility: AbstractUtility, claim: AbstractDistribution, dtype: np.dtype) -> "Tilts":
        low, high = claim.at_score(jnp.array([-3, 1], dtype))
        least, lowest = jnp.zeros((), dtype), utility.lowest_wealth()
        if lowest is not None:
            pole = lowest - jnp.asarray(claim.ends_of_support()[0], dtype)
            least = jnp.where(jnp.isfinite(pole) & (pole > 0), pole, least)
        return cls(utility, least + (high - low) * np.array(_TRIAL_WEALTHS, dtype))

    @property
    def dtype(self) -> np.dtype:
        return self.wealths.dtype

    @property
    def is_exponential(self) -> bool:
        return isinstance(self.utility, WeightedExponential)

    def logs(self, claims: Float[Array, "points n"]) -> Float[Array, "tilts points n"]:
        """The functions' logarithms, up to constants. They are not differentiated."""
        if isinstance(self.utility, WeightedExponential):
            return jax.lax.stop_gradient(-self.utility.gammas[:, None, None] * claims[None])
        logs = self.utility.log_marginal(self.wealths[:, None, None] + claims[None])[0]
        logs = jnp.where(jnp.isfinite(logs), jax.lax.stop_gradient(logs), 0)
        # Great wealth hardly tilts the law at all.
        return jnp.concatenate([logs, jnp.zeros_like(logs[:1])])


def panels_needed(
    scores: Float[Array, "points n"], log_tilts: Float[Array, "tilts points n"]
) -> Float[Array, "points-1 n"]:
    """What share of a rule's panels each interval between the rising `scores` should get.

    The integrands are the standard normal density times each tilt. Panels should be narrow where
    one of them is large, and narrower still where its tilt makes it steep. Outside the range in
    which any of them matters the share is 0. The shares do not sum to 1.
    """
    logs = log_tilts + normal.log_density(scores)[None]
    logs -= logs.max(axis=1, keepdims=True)
    matters = jnp.maximum(logs[:, :-1], logs[:, 1:]) > -DEPTH
    heights = jnp.exp(jnp.maximum(logs, -DEPTH) / _ERROR_POWER)
    falls = jnp.minimum(jnp.abs(jnp.diff(log_tilts, axis=1)), jnp.abs(jnp.diff(logs, axis=1)))
    falls = jnp.where(matters, jnp.minimum(falls, DEPTH), 0)
    widths = jnp.diff(scores, axis=0)[None] + _WIDTH_PER_LOG * falls
    needs = jnp.max(widths * (heights[:, :-1] + heights[:, 1:]), axis=0)
    # The range includes any valley between two peaks.
    seen = jnp.cumsum(matters.any(axis=0), axis=0, dtype=jnp.int32)
    return jnp.where(matters.any(axis=0) | ((seen > 0) & (seen < seen[-1:])), needs, 0)


def negligible_probability(dtype: np.dtype) -> float:
    """What is added to a probability that may be 0, so that its logarithm has two derivatives."""
    return float(jnp.finfo(dtype).tiny) ** 0.4
