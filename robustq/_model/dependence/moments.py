"""log E[exp(-γ ϑ) | z] under two Gaussian copulas, which is all that an exponential utility needs.

It does not depend on wealth, so it is tabulated once, as a Chebyshev series on each of some panels
in z. Where the series show that they are not accurate, as they do near a correlation of ±1 for a
claim with jumps, the rule is applied in every state instead.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jaxtyping import Array, Bool, Float

from ..._numerics import normal
from ..._xla.fusion import LARGEST_ARRAY
from .base import Vector
from .panels import Panels
from .rule import AbstractRule

ByCase = Float[Array, "2"]
Logs = Float[Array, "terms n"]

_DEGREE = 11
# Jumps make the moments steeper than kinks do, and each point of their table costs less.
_PANELS_IF_SMOOTH, _PANELS = 12, 24
# The panels are even in z / (|z| + this), so narrow in the middle and wide in the tails.
_PANEL_SCALE = 6.0
# The most that a series' last two coefficients may be. Its error is some tens of times less.
_TOLERANCE = 3e-8
# They may also be so many roundings of the values.
_ROUNDINGS = 100
# Outside a fused search, a rule is applied to so many states at once.
_LARGEST_BATCH = 256


class Moments(eqx.Module):
    """The moments in both cases. Make one with `Moments.of`."""

    rule: AbstractRule
    gammas: Float[Array, " terms"]
    correlations: ByCase
    deviations: ByCase
    coefficients: tuple[Float[Array, "2 terms panels"], ...]  # From degree 0 up.
    is_accurate: Bool[Array, ""]

    @classmethod
    def of(
        cls,
        rule: AbstractRule,
        gammas: Float[Array, " terms"],
        correlations: ByCase,
        deviations: ByCase,
        shares: ByCase,
    ) -> "Moments":
        """Tabulate the moments. A case whose copula has a share of 0 need not be accurate."""
        dtype = gammas.dtype
        panels = _PANELS_IF_SMOOTH if isinstance(rule, Panels) else _PANELS
        local = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
        even = (2 * np.arange(panels)[None] + 1 + local[:, None]) / panels - 1
        even *= _squeezed(normal.farthest_score(dtype))
        z = (_PANEL_SCALE * even / (1 - np.abs(even))).astype(dtype)
        logs = rule.log_moments(gammas, *_normal_laws(correlations, deviations, z.ravel()))
        logs = logs.reshape(gammas.size, 2, *z.shape).swapaxes(0, 1)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(local, _DEGREE)).astype(dtype)
        series = jnp.einsum("dp,ctpk->dctk", to_series, logs, precision="highest")
        unused = (shares == 0) & (_unless_differentiated(shares) == 1)
        accurate = _is_accurate(z, *jax.lax.stop_gradient((logs, series))) | unused
        return cls(rule, gammas, correlations, deviations, tuple(series), accurate.all())

    def at(self, z: Vector) -> tuple[Logs, Logs]:
        """The moments in the states `z`, in the worst case and in the best."""
        # Under `vmap`, a condition that differs within the batch would run both branches.
        accurate = unvmap_all(self.is_accurate)
        return jax.lax.cond(accurate, Moments._from_table, Moments._from_rule, self, z)

    def _from_table(self, z: Vector) -> tuple[Logs, Logs]:
        panels, farthest = self.coefficients[0].shape[-1], normal.farthest_score(z.dtype)
        place = _squeezed(jnp.clip(z, -farthest, farthest)) / _squeezed(farthest)
        place = (place + 1) * (panels / 2)
        panel = jnp.clip(place.astype(jnp.int32), 0, panels - 1)
        local = (2 * (place - panel.astype(z.dtype)) - 1)[None]

        def clenshaw(case: int) -> Logs:
            first, *others = (
                row[case].at[:, panel].get(mode="promise_in_bounds", wrap_negative_indices=False)
                for row in self.coefficients
            )
            last = before = jnp.zeros_like(first)
            for coefficient in reversed(others):
                last, before = coefficient + 2 * local * last - before, last
            return first + local * last - before

        return clenshaw(0), clenshaw(1)

    def _from_rule(self, z: Vector) -> tuple[Logs, Logs]:
        """In batches, so that memory stays small, and a short search can still be fused."""
        size = _LARGEST_BATCH
        if z.size <= LARGEST_ARRAY:
            size = max(LARGEST_ARRAY // (4 * self.gammas.size * self.rule.count_nodes()), 1)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def of_batch(z: Vector) -> tuple[Logs, Logs]:
            laws = _normal_laws(self.correlations, self.deviations, z)
            logs = self.rule.log_moments(self.gammas, *laws)
            return logs[:, :size], logs[:, size:]

        batches = jnp.pad(z, (0, -z.size % size)).reshape(-1, size)
        worst, best = (
            logs.swapaxes(0, 1).reshape(self.gammas.size, -1)[:, : z.size]
            for logs in jax.lax.map(of_batch, batches)
        )
        return worst, best


def _normal_laws(correlations: ByCase, deviations: ByCase, z: Array | np.ndarray) -> tuple:
    """The mean and the deviation of the claim's score in each state, one case after the other."""
    return (correlations[:, None] * z[None]).ravel(), jnp.repeat(deviations, z.size)


def _squeezed(z: Array | float) -> Array | float:
    return z / (abs(z) + _PANEL_SCALE)


def _is_accurate(
    z: Float[np.ndarray, "points panels"],
    logs: Float[Array, "2 terms points panels"],
    series: Float[Array, "degrees 2 terms panels"],
) -> Bool[Array, "2"]:
    """Whether each case's series have converged, but for states too rare to matter.

    A state counts by the square root of its probability, or of its part in E[exp(-γ ϑ)] if greater.
    """
    errors = jnp.abs(series[-1]) + jnp.abs(series[-2])
    log_density = -0.5 * z[None, None] ** 2
    log_parts = (logs + log_density).max(axis=2)
    log_parts += errors - log_parts.max(axis=2, keepdims=True)
    weights = jnp.exp(jnp.clip(log_parts, log_density.max(axis=2), 0) / 2)
    rounding = _ROUNDINGS * jnp.finfo(z.dtype).eps * (1 + jnp.abs(logs).max(axis=2))
    return jnp.all((errors - rounding) * weights <= _TOLERANCE, axis=(1, 2))


@jax.custom_jvp
def _unless_differentiated(shares: ByCase) -> ByCase:
    """Ones, but zeros while `shares` are differentiated: a share of 0 still has a derivative."""
    return jnp.ones_like(shares)


@_unless_differentiated.defjvp
def _when_differentiated(primals: tuple[ByCase], _: tuple[ByCase]) -> tuple[ByCase, ByCase]:
    return jnp.zeros_like(primals[0]), jnp.zeros_like(primals[0])
