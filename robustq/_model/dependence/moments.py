"""log E[exp(-γ ϑ) | z] under two Gaussian copulas, which is all that an exponential utility needs.

It does not depend on wealth, so it is tabulated once. If the table shows that it is not accurate,
as it does near a correlation of ±1 for a claim with jumps, the rule is applied in every state.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jaxtyping import Array, Bool, Float

from ..._xla.fusion import LARGEST_ARRAY
from .base import ByCase, Vector
from .panels import Panels
from .rule import AbstractRule
from .table import InBothCases, MomentTable

# The panels of the table. Jumps make the moments steeper than kinks do, and cost less a point.
_PANELS_IF_SMOOTH, _PANELS = 12, 24
# A claim with more breaks than this has so large a grid that a finer table is worth trying.
_MANY_BREAKS = 16
# That one resolves a jump up to a correlation of about 0.9995.
_FINE_PANELS = 384
# Outside a fused search, a rule is applied to so many states at once.
_LARGEST_BATCH = 256
# The most that a table's last coefficients may be. Its error is some tens of times less.
_TOLERANCE = 3e-8
# Where there is nothing to fall back on, it need only be as accurate as a merged law is.
_LAST_TOLERANCE = 1e-5


class _Exact(eqx.Module):
    """The moments by a rule, in each state that is asked for."""

    rule: AbstractRule
    gammas: Float[Array, " terms"]
    correlations: ByCase
    deviations: ByCase

    def at(self, z: Vector) -> InBothCases:
        means = (self.correlations[:, None] * z[None]).ravel()
        logs = self.rule.log_moments(self.gammas, means, jnp.repeat(self.deviations, z.size))
        return logs[:, : z.size], logs[:, z.size :]

    def in_batches(self, z: Vector) -> InBothCases:
        """`at`, with arrays so small that memory does not grow, and a short search is fused."""
        size = _LARGEST_BATCH
        if z.size * self.gammas.size <= LARGEST_ARRAY:
            size = max(LARGEST_ARRAY // (2 * self.gammas.size * self.rule.count_nodes()), 1)
            size = min(size, z.size)
        batches = jnp.pad(z, (0, -z.size % size)).reshape(-1, size)
        at = jax.checkpoint(lambda batch: self.at(batch))  # pyright: ignore[reportPrivateImportUsage]
        worst, best = (
            logs.swapaxes(0, 1).reshape(self.gammas.size, -1)[:, : z.size]
            for logs in jax.lax.map(at, batches)
        )
        return worst, best


class Moments(eqx.Module):
    """The moments in both cases. Make one with `Moments.of`."""

    exact: _Exact
    table: MomentTable
    table_serves: Bool[Array, ""]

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
        exact = _Exact(rule, gammas, correlations, deviations)
        unused = (shares == 0) & (_unless_differentiated(shares) == 1)

        def serves(table: MomentTable) -> Bool[Array, ""]:
            return jnp.all((table.errors <= _TOLERANCE) | unused)

        table = _first_that_serves(exact, serves)
        return cls(exact, table, serves(table))

    def at(self, z: Vector) -> InBothCases:
        """The moments in the states `z`, in the worst case and in the best."""
        # Under `vmap`, a condition that differs within the batch would run both branches.
        return jax.lax.cond(
            unvmap_all(self.table_serves),
            lambda: self.table.at(z),
            lambda: self.exact.in_batches(z),
        )


def smooth_moments(
    rule: AbstractRule, gammas: Float[Array, " terms"], correlations: ByCase, deviations: ByCase
) -> MomentTable:
    """The table alone, for correlations that keep away from ±1. It is NaN if it is not accurate."""
    exact = _Exact(rule, gammas, correlations, deviations)
    table = _first_that_serves(exact, lambda table: jnp.all(table.errors <= _TOLERANCE))
    is_accurate = jnp.all(table.errors <= _LAST_TOLERANCE)
    constant_terms, *others = table.coefficients
    return table._replace(coefficients=(jnp.where(is_accurate, constant_terms, jnp.nan), *others))


def _first_that_serves(
    exact: _Exact, serves: Callable[[MomentTable], Bool[Array, ""]]
) -> MomentTable:
    """A coarse table; or a fine one, if that is needed and worth its cost."""
    dtype = exact.gammas.dtype
    if isinstance(exact.rule, Panels):
        return MomentTable.of(exact.at, _PANELS_IF_SMOOTH, _PANELS_IF_SMOOTH, dtype)
    if exact.rule.count_nodes() <= _MANY_BREAKS:
        return MomentTable.of(exact.at, _PANELS, _PANELS, dtype)
    coarse = MomentTable.of(exact.at, _PANELS, _FINE_PANELS, dtype)
    return jax.lax.cond(
        unvmap_all(serves(coarse)),
        lambda: coarse,
        lambda: MomentTable.of(exact.in_batches, _FINE_PANELS, _FINE_PANELS, dtype),
    )


@jax.custom_jvp
def _unless_differentiated(shares: ByCase) -> ByCase:
    """Ones, but zeros while `shares` are differentiated: a share of 0 still has a derivative."""
    return jnp.ones_like(shares)


@_unless_differentiated.defjvp
def _when_differentiated(primals: tuple[ByCase], _: tuple[ByCase]) -> tuple[ByCase, ByCase]:
    return jnp.zeros_like(primals[0]), jnp.zeros_like(primals[0])
