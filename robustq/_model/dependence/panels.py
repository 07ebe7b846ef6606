"""The rule for a claim that is smooth but for a few breaks: Gauss-Legendre panels that adapt.

The claim's score is written as mean + deviation · ε, and the panels lie in ε.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics import normal
from ..._numerics.quadrature import Quadrature
from ..._xla.logarithm import log
from ..._xla.vectors import stored
from ..distributions.base import AbstractDistribution
from .base import Vector
from .rule import DEPTH, AbstractRule, Nodes, Tilts, negligible_probability, panels_needed

Edges = Float[Array, "edges n"]

_GAUSS = Quadrature(16)
# These give ten digits. A general utility needs more, as they must serve every wealth at once.
_PANELS_IF_EXPONENTIAL, _PANELS = 6, 10
# The edges move at most so many times. Each move can narrow a panel about fivefold.
_MOST_MOVES = 5
# They stay once no panel needs more than this, as one does that spans 3.5 of the density's middle.
_EASY_PANEL = 7.0
# Marginal utility falls with the claim, so less than 1e-17 of any integral lies above this ε.
_HIGHEST = 8.5
# The lowest ε is as far out as a tilt of exp(20,000) can carry the mass.
_LOWEST = -200.0
# A claim is taken as level from so far beyond the score at which probabilities underflow.
_BEYOND_FARTHEST = 3
# A share of the panels that is well above rounding, even in float32.
_NEARLY_NOTHING = 1e-5
# Merging by hand takes code in proportion to the number of breaks.
_MOST_MERGED = 4
# Below this deviation, the mixture that stands in for the rule errs by about its fourth power.
_LEAST_DEVIATION, _LEAST_DEVIATION_IN_FLOAT32 = 3e-3, 5e-2


class _Moving(NamedTuple):
    edges: Edges
    settled: Bool[Array, ""]
    moves: Int[Array, ""]


class Panels(AbstractRule):
    """Panels with an edge on each break of `claim`, and the others where `tilts` need them."""

    claim: AbstractDistribution
    tilts: Tilts

    def law(self, means: Vector, deviations: Vector) -> Nodes:
        fixed = jax.lax.stop_gradient((self, means, deviations))
        edges = self._with_breaks(Panels._adapted_edges(*fixed), means, deviations)
        places, weights = (row[None, :, None] for row in _GAUSS.table(means.dtype))
        widths = jnp.diff(edges, axis=0)[:, None]
        noise = (edges[:-1, None] + places * widths).reshape(-1, means.size)
        log_widths = log(widths + negligible_probability(means.dtype))
        log_weights = (log_widths + np.log(weights)).reshape(noise.shape)
        return Nodes(
            self._claims(noise, means, deviations), log_weights + normal.log_density(noise)
        )

    def count_nodes(self) -> int:
        breaks = self.claim.breaks()
        return _GAUSS.size * (self._count_panels() + (0 if breaks is None else breaks.size))

    def least_deviation(self) -> Float[Array, ""]:
        dtype = self.tilts.dtype
        least = _LEAST_DEVIATION if dtype == np.float64 else _LEAST_DEVIATION_IN_FLOAT32
        return jnp.asarray(least, dtype)

    def sharpest_breaks(self) -> Float[Array, " breaks"] | None:
        return self.claim.breaks()

    def _count_panels(self) -> int:
        """Those that move. A break may bring a thin layer, which takes one more."""
        panels = _PANELS_IF_EXPONENTIAL if self.tilts.is_exponential else _PANELS
        return panels + (self.claim.breaks() is not None)

    def _adapted_edges(self, means: Vector, deviations: Vector) -> Edges:
        """Edges between which the integrands are equally hard, found by moving even ones."""
        shares = np.linspace(0, 1, self._count_panels() + 1, dtype=means.dtype)[:, None]
        # So the outer edges pass over the panels that need nothing.
        targets = np.clip(shares, _NEARLY_NOTHING, 1 - _NEARLY_NOTHING)

        def move(state: _Moving) -> _Moving:
            edges = self._with_breaks(state.edges, means, deviations)
            needs = panels_needed(edges, self.tilts.logs(self._claims(edges, means, deviations)))
            needs += negligible_probability(means.dtype)
            running = jnp.cumsum(needs, axis=0)
            # How much of each old panel lies below each new edge.
            passed = (targets * running[-1:])[None] - (running - needs)[:, None]
            passed = jnp.clip(passed / needs[:, None], 0, 1)
            moved = edges[:1] + jnp.sum(passed * jnp.diff(edges, axis=0)[:, None], axis=0)
            return _Moving(moved, needs.max() <= _EASY_PANEL, state.moves + 1)

        lowest = self._lowest_edge(means, deviations)[None]
        first = _Moving(lowest + (_HIGHEST - lowest) * shares, jnp.asarray(False), jnp.int32(0))
        return jax.lax.while_loop(lambda s: ~s.settled & (s.moves < _MOST_MOVES), move, first).edges

    def _lowest_edge(self, means: Vector, deviations: Vector) -> Vector:
        """The ε below which the density has fallen by more than any tilt can rise."""
        ends = np.array([[_LOWEST], [0]], means.dtype)
        logs = self.tilts.logs(self._claims(ends, means, deviations))
        rise = jnp.max(logs[:, 0] - logs[:, 1], axis=0)
        return -jnp.sqrt(jnp.clip(2 * (rise + DEPTH), _HIGHEST**2, _LOWEST**2))

    def _with_breaks(self, edges: Edges, means: Vector, deviations: Vector) -> Edges:
        """`edges` and the claim's breaks, in rising order."""
        breaks = self.claim.breaks()
        if breaks is None:
            return edges
        reach = normal.farthest_score(means.dtype) + _BEYOND_FARTHEST
        breaks = (jnp.clip(breaks, -reach, reach)[:, None] - means[None]) / deviations[None]
        return _merged(edges, jnp.clip(breaks, edges[:1], edges[-1:]))

    def _claims(self, noise: Array | np.ndarray, means: Vector, deviations: Vector) -> Array:
        reach = normal.farthest_score(means.dtype) + _BEYOND_FARTHEST
        scores = jnp.clip(means[None] + deviations[None] * noise, -reach, reach)
        return stored(self.claim.at_score(scores.ravel())).reshape(scores.shape)


def _merged(first: Edges, second: Edges) -> Edges:
    """Merge two arrays with rising columns. `sort` would keep the search from being fused.

    The k-th smallest is the least, over all ways to take k entries from the two fronts, of the
    greatest entry taken.
    """
    count = len(second)
    if count > _MOST_MERGED:
        return jnp.sort(jnp.concatenate([first, second]), axis=0)
    padded = jnp.pad(first, ((count, count), (0, 0)), constant_values=((-jnp.inf, jnp.inf), (0, 0)))
    merged = padded[count:]
    for taken, last in enumerate(second, start=1):
        greatest = jnp.maximum(padded[count - taken : -taken], last[None])
        enough = np.arange(len(merged))[:, None] >= taken - 1
        merged = jnp.where(enough & (greatest < merged), greatest, merged)
    return merged
