"""The number of amounts: Poisson, or negative binomial."""

from typing import NamedTuple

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
        # The series is exact to rounding here, and has the right derivatives at no dispersion.
        small = jnp.abs(t) < jnp.finfo(t.dtype).eps ** 0.25
        near, far = jnp.where(small, t, 0), jnp.where(small, 0.5, t)
        series = 1 + near * (1 / 2 + near * (1 / 3 + near / 4))
        return poisson * jnp.where(small, series, -jnp.log1p(-far) / far)

    def cumulant_slope(self, excess: Array) -> Array:
        """The derivative of `cumulant` in `excess`."""
        mean, dispersion = (each.astype(excess.dtype) for each in self)
        return mean / (1 - dispersion * mean * excess)
