"""The law of one amount, as finitely many values with probabilities."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._numerics import normal
from ...._numerics.roots import bisect
from .. import integration
from ..base import AbstractDistribution, Scalar
from .counts import Count

Vector = Float[Array, " values"]

# Panels of two Gauss nodes. With this many, neighbouring values are closer than a lattice's cells.
_PANELS = 8192
# Their edges are closest at this score, where a lattice's cells are narrowest beside the values,
# and twice as far apart at `_STRETCH` times √3 from it.
_DENSEST_SCORE, _STRETCH = 2.5, 2.0
# The bins of `coarse` are 0.08 wide in the score, which keeps exponential moments to about 0.5%.
_BINS = 384
# `common_unit` looks at this many values, and tries this many fractions of the greatest atom.
_PROBES, _FRACTIONS = 32, 4096
# A law has at most 50 atoms of this probability, few enough for their sums to stand apart.
_LARGE_ATOM = 0.02


def score_range(dtype: np.dtype) -> tuple[float, float]:
    """The scores beyond which a single amount is too rare to show in any band of the sum."""
    return (-8.0, 23.0) if dtype == np.float64 else (-5.5, 10.5)


class Severity(NamedTuple):
    """Values in rising order. Each is an atom of the law, or a quadrature node of its density."""

    values: Vector
    masses: Vector
    is_atom: Bool[Array, " values"]
    is_large_atom: Bool[Array, " values"]  # Large enough to make atoms of the sum that matter.

    @classmethod
    def of(cls, law: AbstractDistribution, dtype: np.dtype, panels: int = _PANELS) -> "Severity":
        """From a prepared law."""
        if law.is_stepwise():
            breaks = law.breaks()
            breaks = jnp.zeros(0, dtype) if breaks is None else breaks
            edges = jnp.pad(breaks, 1, constant_values=(-jnp.inf, jnp.inf))
            reach = normal.farthest_score(dtype)
            inside = jnp.clip(edges, -reach, reach)
            values = law.at_score((inside[:-1] + inside[1:]) / 2, jnp.arange(breaks.size + 1))
            masses = integration.probabilities_between(edges)
            return cls(values, masses, jnp.ones_like(values, bool), masses > _LARGE_ATOM)
        low, high = np.arcsinh((np.array(score_range(dtype)) - _DENSEST_SCORE) / _STRETCH)
        edges = _DENSEST_SCORE + _STRETCH * np.sinh(np.linspace(low, high, panels + 1))
        values, masses = integration.nodes(law, jnp.asarray(edges, dtype), order=2)
        # A panel that is very narrow has equal values too, but next to no mass.
        level = jnp.repeat((values[:, 0] == values[:, 1]) & (masses[:, 0] > 0), 2)
        return cls(values.ravel(), masses.ravel(), level, level)

    def tails(self) -> Vector:
        """The probability of each value or a greater one."""
        return jax.lax.cumsum(self.masses, reverse=True)

    def chance_of_positive(self) -> Scalar:
        return jnp.sum(jnp.where(self.values > 0, self.masses, 0))

    def coarse(self) -> tuple[Float[Array, " bins"], Float[Array, " bins"]]:
        """A few hundred values and masses with the same mean, and nearly the same tails."""
        if self.values.size <= _BINS:
            return self.values, self.masses
        low, high = score_range(self.values.dtype)
        half = self.masses / 2
        z = normal.score_between(jnp.cumsum(self.masses) - half, self.tails() - half)
        bins = (jnp.clip((z - low) / (high - low), 0, 1) * (_BINS - 1)).astype(jnp.int32)
        masses = jax.ops.segment_sum(self.masses, bins, _BINS)
        totals = jax.ops.segment_sum(self.masses * self.values, bins, _BINS)
        return totals / jnp.where(masses > 0, masses, 1), masses

    def common_unit(self) -> tuple[Scalar, Scalar]:
        """An amount that the atoms are multiples of, if there is one, and the greatest atom.

        Failing the first, both are the greatest atom, which a retention makes. No atom gives 0.
        """
        atoms = jnp.where(self.is_atom & (self.masses > 0), self.values, 0)
        greatest = atoms.max()
        probes = atoms[np.linspace(0, atoms.size - 1, _PROBES).round().astype(int)]
        parts = jnp.arange(1, _FRACTIONS + 1, dtype=atoms.dtype)
        multiples = parts[:, None] * probes[None] / jnp.where(greatest > 0, greatest, 1)
        fits = is_whole(multiples).all(axis=1)
        return greatest / parts[jnp.argmax(fits)], greatest


def is_whole(x: Array) -> Array:
    """Whether `x` is a whole number but for the rounding of a few operations."""
    return jnp.abs(x - jnp.round(x)) <= 8 * jnp.finfo(x.dtype).eps * jnp.abs(x)


def decay_rate(law: AbstractDistribution, count: Count) -> Scalar:
    """The upper `tail_decay_rates` of the sum of `count` amounts with a prepared `law`.

    A Poisson sum has every exponential moment that one amount has. A negative binomial one loses
    them where dispersion · mean · (E exp(g Y) - 1) reaches 1.
    """
    dtype = count.mean.dtype
    own = jnp.asarray(law.tail_decay_rates()[1], dtype)
    severity = Severity.of(law, dtype, panels=_PANELS // 8)  # No lattice has to be filled.
    values, masses = severity.values, severity.masses
    mean, overdispersion = jnp.sum(values * masses), count.dispersion * count.mean
    # Beyond the last value an exponential tail still matters, when g is near its rate.
    beyond = math.erfc(score_range(dtype)[1] / math.sqrt(2)) / 2
    ceiling = 0.9 * math.log(jnp.finfo(dtype).max)  # No sum of exponentials below it overflows.

    def shortfall(g: Scalar) -> Scalar:
        growth = jnp.expm1(jnp.minimum(g * values, ceiling))
        tail = beyond * growth[-1] * g / jnp.where(own < jnp.inf, own - g, jnp.inf)
        return overdispersion * (jnp.sum(masses * growth) + tail) - 1

    def root() -> Scalar:
        # By Jensen's inequality the root is no greater than this.
        highest = jnp.minimum(own, jnp.log1p(1 / overdispersion) / mean)
        return bisect(shortfall, jnp.zeros_like(own), jax.lax.stop_gradient(highest))

    rate = jax.lax.cond((overdispersion > 0) & (own > 0) & (mean > 0), root, lambda: own)
    return jnp.where((count.mean > 0) & (mean > 0), rate, jnp.inf)
