"""The rule for a claim with many breaks, such as a large sample: merge it into a few cells.

A *cell* is an interval of the claim's score. Its probability is exact under every normal law. The
claim within it is replaced by the two values that have its first three moments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics import normal
from ..._numerics.mixtures import log_sum_exp
from ..._numerics.quadrature import Quadrature
from ..._xla.logarithm import log
from ..distributions.base import AbstractDistribution
from ..utilities import WeightedExponential
from .atoms import largest_jumps, least_exact_deviation, log_probabilities
from .base import Vector
from .rule import AbstractRule, Nodes, Tilts, negligible_probability, panels_needed

ByCell = Float[Array, " cells"]
TwoByCell = Float[Array, "2 cells"]

# These give about six digits. A general utility is evaluated on every cell in every state at
# each step of the search, so it gets fewer.
_CELLS_IF_EXPONENTIAL, _CELLS = 192, 96
# A claim that is not stepwise is first cut at its breaks and at so many more scores, which are
# 0.005 apart in the middle and further in the tails.
_EXTRA_CUTS = 1024
# A third of the cells follow the claim's rise, so that any jump of 2% of that lies between two.
_WEIGHT_OF_RISES = 0.5
# A gap is left a little more than one cell's share, so that it is sure to hold an edge. Trimming
# makes the cells smaller, so it is repeated.
_MOST_CELLS_IN_A_GAP, _TRIMS = 1.25, 3
# The mixture errs like the fourth power of the deviation, and so is never used above this one.
_COARSEST_RESOLUTION = 0.08
# Two values in place of a cell's many err by about its variance. Mixing in the extreme copula errs
# by about the deviation times the squared jumps, over this number.
_MIXTURE_ADVANTAGE = 2.5
# A cell whose values differ by less than so many roundings has one value.
_ROUNDINGS_APART = 100


class Cells(AbstractRule):
    """A claim, merged.

    Attributes:
        edges: The scores between the cells, from -inf to inf.
        values: Each cell's lower and higher value.
        scores: Where in the cell each of the two lies.
        log_odds: Of the higher against the lower, under the standard normal law.
        corrections: For an exponential utility, what the two miss of log E[exp(-γ ϑ) | cell].
        resolution: The least deviation that the cells resolve.
    """

    edges: Float[Array, " cells+1"]
    values: TwoByCell
    scores: TwoByCell
    log_odds: ByCell
    corrections: Float[Array, "terms cells"] | None
    resolution: Float[Array, ""]

    @classmethod
    def of(cls, claim: AbstractDistribution, tilts: Tilts) -> "Cells":
        count = _CELLS_IF_EXPONENTIAL if tilts.is_exponential else _CELLS
        pieces = _Pieces.of(claim)
        groups = _Groups.of(pieces, tilts, count)
        values, scores, log_odds, variances = _two_values(pieces, groups)
        corrections = None
        if isinstance(tilts.utility, WeightedExponential):
            gammas = tilts.utility.gammas
            exact = jax.vmap(lambda gamma: groups.log_mean_exp(-gamma * pieces.values))(gammas)
            logs = _log_shares(log_odds)[None] - gammas[:, None, None] * values[None]
            corrections = jnp.where(groups.is_empty[None], 0, exact - log_sum_exp(logs, axis=1))
        edges = pieces.edges[groups.starts].at[0].set(-jnp.inf).at[-1].set(jnp.inf)
        resolution = _resolution(pieces, groups, scores, variances)
        return cls(edges, values, scores, log_odds, corrections, resolution)

    def law(self, means: Vector, deviations: Vector) -> Nodes:
        logs = log_probabilities(self.edges, means, deviations)[None]
        logs += _log_shares(self._log_odds(means, deviations))
        values = jnp.broadcast_to(self.values[:, :, None], logs.shape)
        return Nodes(values.reshape(-1, means.size), logs.reshape(-1, means.size))

    def log_moments(
        self, gammas: Float[Array, " terms"], means: Vector, deviations: Vector
    ) -> Float[Array, "terms n"]:
        assert self.corrections is not None
        exponents = self.corrections[:, None] - gammas[:, None, None] * self.values[None]
        logs = self.law(means, deviations).log_weights
        return log_sum_exp(exponents.reshape(gammas.size, -1, 1) + logs[None], axis=1)

    def count_nodes(self) -> int:
        return self.values.size

    def least_deviation(self) -> Float[Array, ""]:
        return self.resolution

    def sharpest_breaks(self) -> Float[Array, " breaks"]:
        return largest_jumps(self.edges[1:-1], self.values[0, 1:] - self.values[1, :-1])

    def _log_odds(self, means: Vector, deviations: Vector) -> Float[Array, "cells n"]:
        """Each value's weight changes as the normal density does at its score."""
        lower, higher = self.scores[:, :, None]
        middle = (lower + higher) / 2
        slope = middle - (middle - means[None]) / deviations[None] ** 2
        return self.log_odds[:, None] + (higher - lower) * slope


class _Pieces(NamedTuple):
    """The claim in full: a node or two on each of many pieces, on which it is smooth."""

    edges: Float[Array, " pieces+1"]
    scores: Float[Array, "nodes pieces"]
    values: Float[Array, "nodes pieces"]
    log_masses: Float[Array, "nodes pieces"]

    @classmethod
    def of(cls, claim: AbstractDistribution) -> "_Pieces":
        breaks = claim.breaks()
        assert breaks is not None
        dtype, farthest = breaks.dtype, normal.farthest_score(breaks.dtype)
        cuts = jnp.clip(breaks, -farthest, farthest)
        if claim.is_stepwise():
            rule, edges = Quadrature(1), jnp.pad(cuts, 1, constant_values=(-farthest, farthest))
            piece = jnp.arange(cuts.size + 1, dtype=jnp.int32)
        else:
            extra = np.sinh(np.linspace(-1, 1, _EXTRA_CUTS) * np.arcsinh(farthest))
            edges = jnp.concatenate([extra.astype(dtype), cuts])
            origins = jnp.argsort(jax.lax.stop_gradient(edges))
            rule, edges = Quadrature(2), edges[origins]
            piece = jnp.cumsum(origins[:-1] >= extra.size, dtype=jnp.int32)
        scores = edges[None, :-1] + rule.table(dtype)[0][:, None] * jnp.diff(edges)[None]
        values = claim.at_score(scores.ravel(), jnp.tile(piece, rule.size)).reshape(scores.shape)
        log_masses = log_probabilities(edges, jnp.zeros(1, dtype), jnp.ones(1, dtype)).T
        log_shares = jax.nn.log_softmax(normal.log_density(scores), axis=0)
        return cls(edges, scores, values, log_masses + log_shares)


class _Groups(NamedTuple):
    """Which pieces make up each cell."""

    cells: Int[Array, " pieces"]
    starts: Int[Array, " cells+1"]  # The first piece of each cell, and the number of pieces.
    log_masses: Float[Array, "nodes pieces"]

    @classmethod
    def of(cls, pieces: _Pieces, tilts: Tilts, count: int) -> "_Groups":
        """Cells that are equally hard to integrate over. A large jump falls between two."""
        scores, values = (row.mean(axis=0)[:, None] for row in (pieces.scores, pieces.values))
        log_tilts = tilts.logs(values)
        log_tilts = jnp.concatenate([log_tilts, jnp.zeros_like(log_tilts[:1])])
        needs = panels_needed(jax.lax.stop_gradient(scores), log_tilts)[:, 0]
        rises = jnp.diff(values[:, 0]) * jnp.exp(normal.log_density(pieces.edges[1:-1]) / 2)
        rises /= rises.sum() + negligible_probability(rises.dtype)
        needs = _without_waste(needs, count / (1 + _WEIGHT_OF_RISES))
        needs += _WEIGHT_OF_RISES * needs.sum() * jax.lax.stop_gradient(rises)
        needs = _without_waste(needs, count)
        running = jnp.cumsum(jnp.pad(needs, (1, 0)))
        cells = jnp.minimum((count * running / running[-1]).astype(jnp.int32), count - 1)
        cells = jax.lax.cummax(cells)  # A running sum may fall by a rounding.
        starts = jnp.searchsorted(cells, jnp.arange(count + 1, dtype=jnp.int32))
        return cls(cells, starts, pieces.log_masses)

    @property
    def is_empty(self) -> Array:
        return self.starts[:-1] == self.starts[1:]

    def total(self, terms: Float[Array, "nodes pieces"]) -> ByCell:
        return jax.ops.segment_sum(terms.sum(axis=0), self.cells, self.starts.size - 1, True)

    def log_total(self, logs: Float[Array, "nodes pieces"]) -> ByCell:
        """log Σ exp(logs) in each cell; 0 in an empty one."""
        peaks = jax.lax.stop_gradient(logs).max(axis=0)
        peaks = jax.ops.segment_max(peaks, self.cells, self.starts.size - 1, True)
        totals = self.total(jnp.exp(logs - self.by_piece(peaks)))
        return jnp.where(self.is_empty, 0, peaks + jnp.log(jnp.where(self.is_empty, 1, totals)))

    def log_mean_exp(self, logs: Float[Array, "nodes pieces"]) -> ByCell:
        return self.log_total(self.log_masses + logs) - self.log_total(self.log_masses)

    def by_piece(self, of_cells: ByCell) -> Float[Array, "1 pieces"]:
        return of_cells[self.cells][None]


def _without_waste(needs: Vector, count: float) -> Vector:
    """A gap between two pieces takes just one edge, so any more of its share goes to the others."""

    def trim(_: int, needs: Vector) -> Vector:
        return jnp.minimum(needs, _MOST_CELLS_IN_A_GAP * needs.sum() / count)

    return jax.lax.fori_loop(0, _TRIMS, trim, needs)


def _two_values(pieces: _Pieces, groups: _Groups) -> tuple[TwoByCell, TwoByCell, ByCell, ByCell]:
    """The two-point Gauss rule for the claim in each cell: values, scores, log-odds and variance.

    The scores come from regressing the score on the value, so that their covariance is kept.
    """
    shares = jnp.exp(pieces.log_masses - groups.by_piece(groups.log_total(pieces.log_masses)))
    # Sums start from the first value in the cell, which also gives an empty cell one.
    first = pieces.values[0, jnp.minimum(groups.starts[:-1], groups.cells.size - 1)]
    mean = first + groups.total(shares * (pieces.values - groups.by_piece(first)))
    excess = pieces.values - groups.by_piece(mean)
    variance = groups.total(shares * excess**2)
    rounding = _ROUNDINGS_APART * jnp.finfo(mean.dtype).eps * mean
    varies = variance > rounding**2 + negligible_probability(mean.dtype)
    deviation = jnp.sqrt(jnp.where(varies, variance, 1))
    standard = jnp.where(groups.by_piece(varies), excess / groups.by_piece(deviation), 0)
    # With the skewness 2 sinh(a), the two values lie -exp(-a) and exp(a) deviations from the mean.
    asymmetry = jnp.arcsinh(groups.total(shares * standard**3) / 2)
    offsets = jnp.where(varies[None], jnp.stack([-jnp.exp(-asymmetry), jnp.exp(asymmetry)]), 0)
    mean_score = groups.total(shares * pieces.scores)
    slope = groups.total(shares * standard * (pieces.scores - groups.by_piece(mean_score)))
    values, scores = (
        mean[None] + deviation[None] * offsets,
        mean_score[None] + slope[None] * offsets,
    )
    return values, scores, -2 * asymmetry, variance


def _resolution(pieces: _Pieces, groups: _Groups, scores: TwoByCell, variances: ByCell) -> Array:
    """The deviation below which mixing in the extreme copula is more accurate than the cells.

    That is the usual distance between a cell's two scores, or less if the claim has large jumps.
    """
    tiny = negligible_probability(scores.dtype)
    parts = groups.total(jnp.exp(pieces.log_masses)) * variances
    distance = jnp.sum(parts * (scores[1] - scores[0])) / (parts.sum() + tiny)
    jumps = pieces.values[0, 1:] - pieces.values[-1, :-1]
    roughness = jnp.sum(jnp.exp(normal.log_density(pieces.edges[1:-1])) * jumps**2)
    balanced = _MIXTURE_ADVANTAGE * parts.sum() / (roughness + tiny)
    resolution = jnp.minimum(jnp.minimum(distance, balanced), _COARSEST_RESOLUTION)
    return jax.lax.stop_gradient(jnp.maximum(resolution, least_exact_deviation(scores.dtype)))


def _log_shares(log_odds: Float[Array, "*shape"]) -> Float[Array, "2 *shape"]:
    """The log-probabilities of two outcomes, from the log-odds of the second."""
    larger = jax.lax.stop_gradient(jnp.maximum(log_odds, 0))
    first = -larger - log(jnp.exp(-larger) + jnp.exp(log_odds - larger))
    return jnp.stack([first, first + log_odds])
