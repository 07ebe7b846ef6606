"""Computing every band, and joining their pieces into one quantile function."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...._numerics import normal
from ..base import AbstractDistribution, Scalar
from ..piecewise import PiecewiseLinear
from . import planning
from .counts import Count
from .lattice import cells
from .pieces import PerPiece, PieceMoments, gather, linear_shape
from .severity import Severity, decay_rate
from .single_loss import single_loss

# The single-loss approximation is trusted up to this relative error in probability.
_SINGLE_LOSS_ERROR = 0.03
# A lattice's relative error is about this times the square of its step over the amount.
_LATTICE_ERROR = 0.1
# The sum is trusted while it is this many times likelier than an amount that is not.
_UNTRUSTED_RATIO = 1e3


def tabulate(law: AbstractDistribution, count: Count, size: int) -> PiecewiseLinear:
    """The sum of `count` amounts with the prepared `law`, in `size` pieces for each band."""
    dtype = count.mean.dtype
    severity = Severity.of(law, dtype)
    log_zero = count.cumulant(-severity.chance_of_positive())

    def compute(band: planning.Band) -> tuple[PieceMoments, Bool[Array, ""]]:
        plan = planning.plan(*jax.lax.stop_gradient((severity, count, band, log_zero)))
        on_lattice = cells(severity, count, band, plan, log_zero)
        pieces, sound = gather(on_lattice, band, plan, log_zero, size)
        approximate, error = single_loss(law, severity, count, band, size)
        lattice_error = _LATTICE_ERROR * (plan.step / approximate.means[0]) ** 2
        usable = error < _SINGLE_LOSS_ERROR
        chosen = jnp.where(sound, usable & (error < lattice_error), error < jnp.inf)
        pieces = jax.tree.map(lambda a, b: jnp.where(chosen, a, b), approximate, pieces)
        return pieces, sound | usable

    bands = planning.bands(dtype)
    pieces, accurate = jax.vmap(compute)(bands)
    beyond = bands.outer[-1]
    zero = PieceMoments(jnp.maximum(jnp.exp(log_zero) - beyond, 0), 0 * beyond, 0 * beyond)
    pieces = jax.tree.map(jnp.append, zero, pieces)
    ends = jnp.where(log_zero < 0, jnp.array([0, jnp.inf], dtype), 0)
    rate = decay_rate(*jax.lax.stop_gradient((law, count)))
    return PiecewiseLinear(
        *_joined(pieces, beyond),
        ends=ends,
        decay_rates=jnp.stack([jnp.full_like(rate, jnp.inf), rate]),
        trusted=jax.lax.stop_gradient(_trusted(law, count, accurate, log_zero)),
    )


def _joined(pieces: PieceMoments, beyond: Scalar) -> tuple[Array, PerPiece, PerPiece]:
    """The edges, starts and slopes of a rising function. `beyond` is left out of each tail."""
    key = jnp.where(pieces.masses > 0, pieces.means, jnp.inf)
    order = jnp.argsort(jax.lax.stop_gradient(key))
    masses, means, deviations = (each[order] for each in pieces)
    used = masses > 0
    masses = jnp.where(used, masses, 0) / masses.sum()
    below = jnp.pad(jnp.cumsum(masses), (1, 0))
    above = jnp.pad(jax.lax.cumsum(masses, reverse=True), (0, 1))
    edges = normal.score_between(below + beyond, above + beyond)

    widths = jnp.diff(edges)
    centre, spread = linear_shape(fall=widths * (edges[:-1] + widths / 2))
    sloping = used & (widths > jnp.finfo(widths.dtype).eps ** 0.7)
    rises = jnp.where(sloping, deviations / spread, 0)

    # Neighbours must not overlap, nor the first piece reach below 0. The correction is of the
    # order of the table's error, and its derivatives would only disturb those of the moments.
    gaps = jnp.diff(means, prepend=0)
    needs = rises * centre + jnp.pad((rises * (1 - centre))[:-1], (1, 0))
    overlaps = used & (needs > gaps)
    allowed = jnp.where(overlaps, gaps, 1) / jnp.where(overlaps, needs, 1)
    allowed = jax.lax.stop_gradient(allowed)
    rises *= jnp.minimum(allowed, jnp.pad(allowed[1:], (0, 1), constant_values=1))

    starts = means - rises * centre
    highest = (starts + rises)[used.sum() - 1]
    return edges, jnp.where(used, starts, highest), rises / jnp.where(sloping, widths, 1)


def _trusted(
    law: AbstractDistribution, count: Count, accurate: Bool[Array, " bands"], log_zero: Scalar
) -> Float[Array, "2"]:
    """The scores up to the first band on each side that is not accurate."""
    edges = jnp.asarray(planning.band_edges(log_zero.dtype), log_zero.dtype)
    low = jnp.max(jnp.where(~accurate & (edges[1:] <= 0), edges[1:], edges[0]))
    high = jnp.min(jnp.where(~accurate & (edges[1:] > 0), edges[:-1], edges[-1]))
    untrusted = normal.cdf(-jnp.asarray(law.trusted_scores()[1], log_zero.dtype))
    doubt = jnp.minimum(_UNTRUSTED_RATIO * jnp.maximum(count.mean, 1) * untrusted, 0.5)
    high = jnp.minimum(high, -normal.score(doubt))
    # Within the atom at zero there is nothing to be wrong about.
    low = jnp.where(log_zero >= normal.log_cdf(low), -jnp.inf, low)
    return jnp.stack([low, jnp.where(log_zero < 0, high, jnp.inf)])
