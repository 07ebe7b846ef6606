"""Padding samples to a few lengths, so that samples of similar length share compiled code."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from ..part import FINITE, NONNEGATIVE, Rule, Tree, alike, parameter
from .base import AbstractDistribution, Scalar
from .samples import Empirical, even_scores, sample_quantile, weighted_steps
from .steps import EvenSteps, Steps

# A sample this short is a lottery whose length its owner chose, and each atom costs a solve time.
_LONGEST_UNPADDED = 16
# With more breaks than each of these, the default solver takes a rule of lower order.
_BREAK_LIMITS = (128, 20_000)
# Breaks that are left, below each limit, for the constraints and the market.
_SPARE_BREAKS = 10


class PaddedSample(AbstractDistribution):
    """An `Empirical` in rising order, with copies of its values in the spare places.

    Attributes:
        values: With weights, the copies come last. Without, they lie as `even_scores` expects.
        weights: Zero for the copies; None if the values are equally likely.
        length: The number of values before padding.
    """

    values: Float[Array, " places"] = parameter(FINITE.of_rank(1))
    weights: Float[Array, " places"] | None = parameter(NONNEGATIVE.of_rank(1), default=None)
    length: Scalar = parameter(NONNEGATIVE, default=0)

    def rules(self) -> Iterator[Rule]:
        if self.weights is not None:
            yield Rule(self.weights.sum() > 0, "weights must not all be zero")

    def quantile(self, p: ArrayLike) -> Float[Array, "*shape"]:
        law, p = alike(self, p)
        return sample_quantile(law.values, law._weights(), p)

    def expected_value(self) -> Scalar:
        return jnp.average(self.values, weights=self._weights())

    def prepared(self) -> Steps:
        if self.weights is not None:
            return weighted_steps(self.values, self.weights)
        length = jax.lax.stop_gradient(self.length)
        return EvenSteps(self.values, even_scores(self.values.size, length))

    def _weights(self) -> Float[Array, " places"]:
        if self.weights is not None:
            return self.weights
        length = self.length.astype(jnp.int32)
        origins = _centred(jnp.arange(self.values.size, dtype=jnp.int32), self.values.size, length)
        is_first_copy = jnp.diff(jnp.clip(origins, 0, length - 1), prepend=-1) > 0
        return is_first_copy.astype(self.values.dtype)


def padded(tree: Tree) -> Tree:
    """`tree` with each `Empirical` in it sorted and padded. Every result stays as it was.

    Concrete samples are handled in NumPy, so that nothing is compiled, and traced ones in JAX, so
    that derivatives flow. Both give the same structure. Leading axes of a batch are kept.
    """

    def is_sample(node: Any) -> bool:
        return type(node) is Empirical  # A user's subclass may behave differently.

    return jax.tree.map(lambda x: _padded(x) if is_sample(x) else x, tree, is_leaf=is_sample)


def padded_length(length: int, weighted: bool) -> int:
    """The next of four lengths to each doubling, unless that would cost the solver accuracy."""
    if length <= _LONGEST_UNPADDED:
        return length
    step = 2 ** (length.bit_length() - 3)
    size = -(-length // step) * step
    # The solver also counts the mirror image of breaks that do not mirror themselves.
    breaks_per_atom = 2 if weighted else 1
    for limit in _BREAK_LIMITS:
        if breaks_per_atom * (length - 1) <= limit:
            size = min(size, max(length, (limit - _SPARE_BREAKS) // breaks_per_atom + 1))
    return size


def _centred(places: Any, size: int, length: Any) -> Any:
    """Which value each place holds: pairs of spare places at the ends, an odd one in the middle."""
    spare = size - length
    rank = places - spare // 2
    return rank - (spare % 2) * (rank > (length - 1) // 2).astype(places.dtype)


def _padded(sample: Empirical) -> PaddedSample:
    traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(sample))
    xp: Any = jnp if traced else np
    values = xp.asarray(sample.values)
    length = values.shape[-1]
    size = padded_length(length, sample.weights is not None)
    places, weights = np.arange(size), None
    if sample.weights is None:
        origins = np.clip(_centred(places, size, length), 0, length - 1)
        values = xp.sort(values, axis=-1)[..., origins]
    else:
        values, weights = xp.broadcast_arrays(values, xp.asarray(sample.weights))
        order = xp.argsort(values, axis=-1, stable=True)[..., np.minimum(places, length - 1)]
        values, weights = (xp.take_along_axis(each, order, axis=-1) for each in (values, weights))
        weights = xp.where(np.broadcast_to(places < length, weights.shape), weights, 0)
    lengths = np.full(values.shape[:-1], length, values.dtype)
    # Not through the constructor: the sample may be a batch, or faulty for a solve to report.
    fields = {"values": values, "weights": weights, "length": lengths}
    result = object.__new__(PaddedSample)
    for name, array in jax.device_put(fields).items():
        object.__setattr__(result, name, array)
    return result
