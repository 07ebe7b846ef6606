"""A table of log E[exp(-γ ϑ) | z] in both cases: a Chebyshev series on each of some panels in z."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import normal
from .base import Vector

LogMoments = Float[Array, "terms n"]
InBothCases = tuple[LogMoments, LogMoments]

_DEGREE = 11
# The panels are even in z / (|z| + this), so narrow in the middle and wide in the tails.
_PANEL_SCALE = 6.0
# A series' last two coefficients are no error while they are so many roundings of the values.
_ROUNDINGS = 100


class MomentTable(NamedTuple):
    """The series, which are level beyond the scores at which probabilities underflow."""

    coefficients: tuple[Float[Array, "2 terms places"], ...]  # From degree 0 up.
    panels: Float[Array, ""]  # How many of the places are used.
    errors: Float[Array, "2"]  # In each case; see `_errors`.

    @classmethod
    def of(
        cls, moments: Callable[[Vector], InBothCases], panels: int, places: int, dtype: np.dtype
    ) -> "MomentTable":
        """Tabulate `moments`. Tables with as many `places` have the same shape."""
        local = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
        even = (2 * np.arange(panels)[None] + 1 + local[:, None]) / panels - 1
        even *= _squeezed(normal.farthest_score(dtype))
        z = (_PANEL_SCALE * even / (1 - np.abs(even))).astype(dtype)
        logs = jnp.stack(moments(jnp.asarray(z.ravel()))).reshape(2, -1, *z.shape)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(local, _DEGREE)).astype(dtype)
        series = jnp.einsum("dp,ctpk->dctk", to_series, logs, precision="highest")
        errors = _errors(z, *jax.lax.stop_gradient((logs, series)))
        series = jnp.pad(series, [(0, 0)] * 3 + [(0, places - panels)])
        return cls(tuple(series), jnp.asarray(panels, dtype), errors)

    def at(self, z: Vector) -> InBothCases:
        farthest = normal.farthest_score(z.dtype)
        place = _squeezed(jnp.clip(z, -farthest, farthest)) / _squeezed(farthest)
        place = (place + 1) * (self.panels / 2)
        panel = jnp.clip(place.astype(jnp.int32), 0, self.panels.astype(jnp.int32) - 1)
        local = (2 * (place - panel.astype(z.dtype)) - 1)[None]

        def clenshaw_sum(case: int) -> LogMoments:
            first, *others = (
                row[case].at[:, panel].get(mode="promise_in_bounds", wrap_negative_indices=False)
                for row in self.coefficients
            )
            last = before = jnp.zeros_like(first)
            for coefficient in reversed(others):
                last, before = coefficient + 2 * local * last - before, last
            return first + local * last - before

        return clenshaw_sum(0), clenshaw_sum(1)


def _squeezed(z: Array | float) -> Array | float:
    return z / (abs(z) + _PANEL_SCALE)


def _errors(
    z: Float[np.ndarray, "points panels"],
    logs: Float[Array, "2 terms points panels"],
    series: Float[Array, "degrees 2 terms panels"],
) -> Float[Array, "2"]:
    """The size of each case's last coefficients, but for states too rare to matter.

    A state counts by the square root of its probability, or of its part in E[exp(-γ ϑ)] if greater.
    """
    errors = jnp.abs(series[-1]) + jnp.abs(series[-2])
    log_density = -0.5 * z[None, None] ** 2
    log_parts = (logs + log_density).max(axis=2)
    log_parts += errors - log_parts.max(axis=2, keepdims=True)
    weights = jnp.exp(jnp.clip(log_parts, log_density.max(axis=2), 0) / 2)
    rounding = _ROUNDINGS * jnp.finfo(z.dtype).eps * (1 + jnp.abs(logs).max(axis=2))
    return jnp.max((errors - rounding) * weights, axis=(1, 2))
