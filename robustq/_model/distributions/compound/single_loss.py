"""Far out in a heavy tail, where a large total is one large amount and a usual rest.

No lattice spans the many orders of magnitude that such a band covers, and no tilt lifts it above
rounding. But there P(S > x) ≈ mean count · P(Y > x - rest). To second order, that moves the
quantile of Y by the mean of the rest, plus half its variance times the hazard rate of Y.
"""

import jax
import jax.numpy as jnp

from ...._numerics import normal
from ..base import AbstractDistribution, Scalar
from .counts import Count
from .pieces import PieceMoments, linear_shape
from .planning import Band
from .severity import Severity


def single_loss(
    law: AbstractDistribution, severity: Severity, count: Count, band: Band, size: int
) -> tuple[PieceMoments, Scalar]:
    """The pieces of an upper band by this approximation, and its relative error in probability."""
    dtype = band.outer.dtype
    chances = jnp.exp(jnp.linspace(jnp.log(band.inner), jnp.log(band.outer), size + 1, dtype=dtype))
    applies = count.mean > 2 * band.inner
    per_amount = chances / jnp.where(applies, count.mean, 1)
    largest = law.at_score(-normal.score(per_amount))
    first, last = jax.lax.stop_gradient((largest[0], largest[-1]))
    applies &= (band.side > 0) & (first > 0)

    # The rest, in units of the band's least amount. Beside a given amount there are more others
    # than the count's mean, if the count is dispersed.
    unit, others = jnp.where(applies, first, 1), count.mean * (1 + count.dispersion)
    ordinary = jnp.minimum(severity.values / unit, 1)
    mean, square, cube = (others * jnp.sum(severity.masses * ordinary**k) for k in (1, 2, 3))
    variance = square + count.dispersion * mean**2
    third_cumulant = cube + count.dispersion * mean * (3 * square + 2 * count.dispersion * mean**2)

    rises, fall = jnp.diff(largest), jnp.log(band.inner / band.outer) / size
    applies &= (rises > 0).all()
    hazard = jax.lax.stop_gradient(fall * unit / jnp.where(applies, rises, unit))
    centre, spread = linear_shape(fall)
    means = largest[:-1] + centre * rises + unit * (mean + variance * hazard / 2)
    pieces = PieceMoments(-jnp.diff(chances), means, spread * rises)

    # The next terms of the expansion, and the chance that two amounts share the total.
    halves = others * jnp.sum(jnp.where(severity.values > last / 2, severity.masses, 0))
    error = variance * hazard[0] / 2 + third_cumulant * hazard[0] ** 3 / 6
    error += halves * (halves / band.outer)
    return pieces, jax.lax.stop_gradient(jnp.where(applies, error, jnp.inf))
