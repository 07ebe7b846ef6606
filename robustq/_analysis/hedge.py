"""A strategy's value and slope on many paths at once, from a small table at each date."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import make_interp_spline

from .payoff import Payoff

Vector = Float[np.ndarray, " n"]

# A quintic spline with this spacing, in standard deviations and in scores, is good to about 1e-5.
_SPACING, _WIDEST = 1 / 3, 0.1


def payoff_at(payoff: Payoff, scores: Vector) -> Vector:
    """`Payoff.at` for any number of scores."""
    return _in_batches(lambda z: _at(payoff, z), scores.astype(payoff.edges.dtype), 4096)


def averages(payoff: Payoff, means: Vector, deviation: float) -> Float[np.ndarray, "n 2"]:
    """`Payoff.average` at each of `means`."""
    dtype = payoff.edges.dtype

    def exactly(points: Vector) -> np.ndarray:
        width = np.asarray(deviation, dtype)
        return _in_batches(lambda z: _averages(payoff, z, width), points.astype(dtype), 32)

    spacing = min(_SPACING * deviation, _WIDEST)
    count = math.ceil(np.ptp(means) / spacing) + 7
    if count >= means.size:
        return exactly(means)
    grid = means.min() + spacing * (np.arange(count) - 3)
    return make_interp_spline(grid, exactly(grid), k=5)(means)


def _in_batches(function: Callable[[Vector], Array], points: Vector, size: int) -> np.ndarray:
    """Batches of one size, so that no number of paths or dates compiles again."""
    batches = np.pad(points, (0, -points.size % size), mode="edge").reshape(-1, size)
    return np.concatenate([function(batch) for batch in batches], dtype=float)[: points.size]


_at = eqx.filter_jit(Payoff.at)


@jax.jit
def _averages(payoff: Payoff, means: Array, deviation: Array) -> Float[Array, "n 2"]:
    return jax.lax.map(lambda mean: jax.numpy.stack(payoff.average(mean, deviation)), means)
