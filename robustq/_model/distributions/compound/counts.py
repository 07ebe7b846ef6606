"""The number of amounts: Poisson, or negative binomial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..base import Scalar


class Count(NamedTuple):
    """A number N with this `mean`, and the variance mean · (1 + dispersion · mean).

    Its methods take `excess` = E exp(s Y) - 1 for one amount Y and a real or complex s.
    """

    mean: Scalar
    dispersion: Scalar

    def cumulant(self, excess: Array) -> Array:
        """log E exp(s S) for the sum S, which is -log(1 - dispersion · mean · excess) / dispersion.

        For a real s it is inf or NaN where the moment is infinite.
        """
        poisson = self.mean.astype(excess.dtype) * excess
        t = self.dispersion.astype(excess.dtype) * poisson

        def series(t: Array) -> Array:
            """-log(1 - t) / t near 0. Unlike 1, it has the right derivatives at no dispersion."""
            return 1 + t * (1 / 2 + t * (1 / 3 + t / 4))

        def anywhere(t: Array) -> Array:
            small = jnp.abs(t) < jnp.finfo(t.dtype).eps ** 0.25  # The series is exact to rounding.
            far = jnp.where(small, 0.5, t)
            return jnp.where(small, series(jnp.where(small, t, 0)), -jnp.log1p(-far) / far)

        if not jnp.iscomplexobj(t):
            return poisson * anywhere(t)
        # Complex logarithms are slow, and a Poisson count needs none.
        return poisson * jax.lax.cond(self.dispersion > 0, anywhere, series, t)

    def cumulant_slope(self, excess: Array) -> Array:
        """The derivative of `cumulant` in `excess`."""
        mean, dispersion = (each.astype(excess.dtype) for each in self)
        return mean / (1 - dispersion * mean * excess)
