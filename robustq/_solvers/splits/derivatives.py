"""How the best split moves with the problem's parameters.

A split on an anchor follows it. One at an end stays there. One in between stays where the merit's
slope is zero, which the implicit function theorem turns into its derivative.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._xla.vectors import solve_small
from ..quantile_problem import Scalar
from .bounds import Trial
from .family import UNANCHORED, Family, PerLimit, Split
from .proposals import imbalance

Inputs = tuple[Family, Any]
MeritAt = Callable[[Inputs, Any, PerLimit, PerLimit], Scalar]

# A split with a greater imbalance than this is not at a zero of the slope, however noisy that is.
_STATIONARY = 1e-2


def moving_split(inputs: Inputs, best: Trial, merit_at: MeritAt, findings: Any = None) -> Split:
    """The `best` split, as a differentiable function of `inputs`: a family, and anything else.

    `merit_at(inputs, findings, u, W)` must have two derivatives at that split.
    """
    family, split = inputs[0], best.point.split
    logit = split.logit
    if not family.is_discrete:
        logit = _logit(inputs, best=best, merit_at=merit_at, findings=findings)
    moving = family.split(logit, split.anchor)

    def with_found_value(found: PerLimit, moving: PerLimit) -> PerLimit:
        """The solver's findings are for exactly these numbers, which a rounding must not change."""
        moving = jnp.where(jnp.isfinite(moving), moving, 0)
        return found + (moving - jax.lax.stop_gradient(moving))

    return split._replace(
        chance=with_found_value(split.chance, moving.chance),
        floor=with_found_value(split.floor, moving.floor),
    )


@eqx.filter_custom_jvp
def _logit(inputs: Inputs, *, best: Trial, merit_at: MeritAt, findings: Any) -> PerLimit:
    return best.point.split.logit


@_logit.def_jvp
def _logit_jvp(
    primals: tuple[Inputs], tangents: tuple[Any], *, best: Trial, merit_at: MeritAt, findings: Any
) -> tuple[PerLimit, PerLimit]:
    logit = _logit(*primals, best=best, merit_at=merit_at, findings=findings)
    anchor = best.point.split.anchor
    is_free = (anchor == UNANCHORED) & jnp.isfinite(logit)
    is_free &= jnp.abs(imbalance(best)) < _STATIONARY
    changes = jax.tree.map(lambda d: d is not None, tangents[0], is_leaf=lambda d: d is None)
    varied, fixed = eqx.partition(primals[0], changes, is_leaf=lambda leaf: leaf is None)

    def merit(logit: PerLimit, varied: Inputs) -> Scalar:
        inputs = eqx.combine(varied, fixed)
        split = inputs[0].split(logit, anchor)
        return merit_at(inputs, findings, split.chance, split.floor)

    # One reverse pass gives the slope's derivatives in the logit and in every input at once.
    curvature, mixed = jax.jacrev(jax.jacfwd(merit), (0, 1))(logit, varied)
    is_free &= jnp.diag(curvature) < 0
    d_slope = jnp.zeros_like(logit)
    for rows, tangent in zip(jax.tree.leaves(mixed), jax.tree.leaves(tangents[0]), strict=True):
        rows = jnp.where(is_free[:, None], rows.reshape(logit.size, tangent.size), 0)
        d_slope += rows @ tangent.ravel()
    identity = jnp.eye(logit.size, dtype=logit.dtype)
    system = jnp.where(is_free[:, None] & is_free[None], -curvature, identity)
    return logit, solve_small(system, d_slope)
