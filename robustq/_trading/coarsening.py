"""Fewer panels for the payoff of a large sample, where only its wide averages are needed."""

import math
from typing import Any

import jax
import numpy as np
from numpy.polynomial import legendre, polynomial

from .interpolation import LIKELY
from .payoff import Payoff

_ORDER = 8
# Over this many standard deviations, a normal density is a polynomial of that order to about 1e-6.
_PANEL_WIDTH = 2
# Payoffs are padded to a multiple of this many panels, so that most share their compiled code.
_PANELS_STEP = 48


def coarsened(payoff: Payoff, deviation: float) -> Payoff:
    """A payoff of as few panels as will do, with the same averages of this width or more.

    Among the likely scores it is the least-squares fit on even panels. That has the same first
    moments on each, so it gives the same integral against any density that is nearly a polynomial.
    """
    payoff = jax.tree.map(np.asarray, payoff)
    edges, coefficients, in_logs = payoff.edges, payoff.coefficients, payoff.in_logs
    first, last = np.searchsorted(edges, [-LIKELY, min(LIKELY, float(edges[-1]))])
    count = math.ceil(2 * LIKELY / (_PANEL_WIDTH * deviation))
    if 2 * _ORDER * (count + edges.size - (last - first)) > coefficients.size:
        return _compacted(edges, coefficients, in_logs)
    even = np.linspace(edges[first], edges[last], count + 1, dtype=edges.dtype)
    fitted = _least_squares(payoff, even.astype(float))
    coefficients = np.pad(coefficients, ((0, _ORDER - payoff.order), (0, 0)))
    return _compacted(
        np.r_[edges[:first], even, edges[last + 1 :]],
        np.hstack([coefficients[:, :first], fitted, coefficients[:, last:]], dtype=edges.dtype),
        np.r_[in_logs[:first], np.zeros(count, bool), in_logs[last:]],
    )


def _compacted(edges: Any, coefficients: Any, in_logs: Any) -> Payoff:
    """The payoff without its empty panels, but for those that pad it."""
    wide = np.diff(edges) > 0
    spare = (0, -wide.sum() % _PANELS_STEP)
    return Payoff.of(
        np.pad(edges[np.r_[True, wide]], spare, mode="edge"),  # pyright: ignore
        np.pad(coefficients[:, wide], ((0, 0), spare)),  # pyright: ignore
        np.pad(in_logs[wide], spare),  # pyright: ignore
    )


def _least_squares(payoff: Payoff, edges: np.ndarray) -> np.ndarray:
    """The coefficients of the polynomials between `edges` that are nearest to `payoff`."""
    old_edges = np.asarray(payoff.edges, float)
    # Integrate over the overlaps of old and new panels, on each of which Q is smooth.
    cuts = np.union1d(edges, np.clip(old_edges, edges[0], edges[-1]))
    old, new = (np.searchsorted(each, cuts[:-1], side="right") - 1 for each in (old_edges, edges))
    nodes, weights = legendre.leggauss(_ORDER)
    z = cuts[:-1] + np.outer((nodes + 1) / 2, np.diff(cuts))

    def place_on(edges: np.ndarray, panel: np.ndarray) -> np.ndarray:
        return 2 * (z - edges[panel]) / np.diff(edges)[panel] - 1

    values = polynomial.polyval(place_on(old_edges, old), payoff.coefficients[:, old], tensor=False)
    np.exp(values, out=values, where=np.asarray(payoff.in_logs)[old])
    terms = np.outer(weights, np.diff(cuts) / np.diff(edges)[new]) * values
    moments = np.einsum("ij,ijk->kj", terms, legendre.legvander(place_on(edges, new), _ORDER - 1))
    series = np.array([np.bincount(new, row) for row in moments])
    series *= np.arange(_ORDER)[:, None] + 0.5
    return np.linalg.solve(np.vander(nodes, increasing=True), legendre.legval(nodes, series).T)
