"""Fitting a polynomial to the payoff, or to its logarithm, on each of many panels."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import legendre

from .concrete import library_of
from .score import Scalar

Edges = Float[Array, " panels+1"]
PanelValues = Float[Array, "order+2 panels"]  # At a panel's left end, Gauss nodes and right end.

# A polynomial fits if it misses the ends of its panel by less than Q rises over this much of the
# score. A panel is not cut below that width: what lies within it is a kink.
_SCORE_TOLERANCE = 1e-6
# It must also miss by less than this share of its rise. Across a kink it misses by some per cent.
_RISE_TOLERANCE = 1e-3
# A miss holds about this many roundings of the values, which no cut would remove.
_ROUNDINGS = 100
# A panel's ends are probed this share of its half-width inside, on their own side of any jump.
_INSET = 1e-9
# In float32, the tolerance in the score and that inset are this many roundings instead.
_RESOLVABLE = 1e4


class Polynomials(NamedTuple):
    """The polynomials of a `Payoff`, and how well they fit."""

    coefficients: Float[Array, "order panels"]
    in_logs: Bool[Array, " panels"]
    misfit: Float[Array, " panels"]  # The relative error in Q; 0 where a cut would not help.


class _Matrices(NamedTuple):
    """Linear maps from a panel's values."""

    polynomial: np.ndarray  # To the coefficients of the polynomial through the Gauss nodes.
    chord: np.ndarray  # To those of the line through the ends.
    misses: np.ndarray  # To the polynomial less the values, at the ends.
    slopes: np.ndarray  # To its derivative, at every node.


def nodes_between(edges: Edges, order: int) -> PanelValues:
    """The scores at which `fit` needs the payoff."""
    shares = ((_nodes(order, edges.dtype) + 1) / 2).astype(edges.dtype)
    return edges[None, :-1] + shares[:, None] * (edges[1:] - edges[:-1])[None]


def fit(edges: Edges, values: PanelValues, max_growth: Scalar | None = None) -> Polynomials:
    """The polynomials through `values`, or through their logarithms where those fit better.

    Across a kink a polynomial overshoots, whereas a chord in logarithms has a growth rate that Q
    has somewhere too. So the chord is taken on a panel that is too narrow to cut, and on one where
    the polynomial would break 0 ≤ dQ/dz ≤ `max_growth` · Q.
    """
    xp, limits = library_of(edges), np.finfo(values.dtype)
    widths, positive = xp.diff(edges), (values > 0).all(axis=0)
    # The first axis of what follows has two entries: for Q, and for log Q.
    both = xp.stack([values, xp.log(xp.where(positive[None], values, 1))])
    # Fitting differences from an inner node keeps a flat exactly flat.
    offsets, order = both[:, 1:2], len(values) - 2
    polynomials, chords, misses, slopes = (
        matrix[None] @ (both - offsets) for matrix in _matrices(order, values.dtype)
    )

    errors, rises = xp.abs(misses).max(axis=1), xp.abs(both[:, -1] - both[:, 0])
    # Values within a few digits of underflow are too rough to be judged relatively.
    sizes = xp.stack([values[-1] + limits.tiny**0.9, xp.ones_like(widths)])
    noise = _ROUNDINGS * limits.eps * (sizes + xp.abs(both[:, 0]))
    tolerance = max(_SCORE_TOLERANCE, _RESOLVABLE * float(limits.eps))
    share_of_rise = tolerance / xp.clip(widths, min(tolerance / _RISE_TOLERANCE, 1), 1)
    narrow = widths <= tolerance
    fits = narrow[None] | (errors <= share_of_rise[None] * rises + noise)

    # Where both are exact, the straighter one is the better to continue past the last edge.
    both_exact = (errors <= noise).all(axis=0)
    faults = xp.where(both_exact[None], xp.abs(polynomials[:, 2]), errors) / sizes
    in_logs = positive & (faults[1] < faults[0])
    misfit = _chosen(xp.where(fits, 0, errors / sizes), in_logs)

    takes_chord = narrow
    if max_growth is not None:
        slope = _chosen(slopes, in_logs[None])
        steepest = max_growth * widths[None] / 2 * xp.where(in_logs[None], 1, values)
        takes_chord |= ((slope < 0) | (slope > steepest)).any(axis=0)
    in_logs = xp.where(takes_chord, positive & (rises[0] > 0), in_logs)
    constant_term = np.eye(order, 1, dtype=values.dtype)[None] * offsets
    coefficients = constant_term + xp.where(takes_chord[None, None], chords, polynomials)
    return Polynomials(_chosen(coefficients, in_logs[None]), in_logs, misfit)


def _chosen(both: Array, in_logs: Array) -> Array:
    return library_of(both).where(in_logs, both[1], both[0])


@functools.cache
def _nodes(order: int, dtype: np.dtype) -> Float[np.ndarray, " order+2"]:
    """The Gauss nodes on [-1, 1], which a polynomial goes through, and the ends, which test it."""
    end = 1 - max(_INSET, _RESOLVABLE * float(np.finfo(dtype).eps))
    return np.r_[-end, legendre.leggauss(order)[0], end]


@functools.cache
def _matrices(order: int, dtype: np.dtype) -> _Matrices:
    powers, ends = np.vander(_nodes(order, dtype), order, increasing=True), [0, -1]
    polynomial, chord = np.zeros((2, order, order + 2))
    polynomial[:, 1:-1] = np.linalg.inv(powers[1:-1])
    chord[:2, ends] = np.linalg.inv(powers[ends, :2])
    misses = powers[ends] @ polynomial - np.eye(order + 2)[ends]
    slopes = (powers[:, :-1] * np.arange(1, order)) @ polynomial[1:]
    return _Matrices(*(matrix.astype(dtype) for matrix in (polynomial, chord, misses, slopes)))
