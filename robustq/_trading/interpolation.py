"""Turning a solution into a `Payoff` that is right in every state, however unlikely.

A solver locates kinks only where they matter to the value. A strategy may be asked about any
state, so panels reach much further, and those that a polynomial does not fit are cut until it does.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from .._solvers.solution import Solution, wealth_at_score
from .._solvers.status import Status
from .concrete import constant, library_of, while_loop
from .payoff import Payoff

Edges = Float[Array, " panels+1"]
Values = Float[Array, "order+2 panels"]  # At a panel's left end, Gauss nodes and right end.

LIKELY = 8.25
"""Scores beyond this size have a probability of 1e-16. It keeps edges off 0, where jumps gather."""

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
# The score at which Q overflows is located to this share of its size.
_OVERFLOW_RESOLUTION = 0.02
# More kinks than this are seldom sought at once.
_PANELS_CUT_AT_ONCE = 4


class _Resolution(NamedTuple):
    order: int  # Coefficients per panel.
    width: float  # Of the panels among likely scores.
    growth: float  # From one edge to the next among unlikely ones.
    parts: int  # What a panel is cut into. More parts take fewer passes, and more spare edges.
    spare_edges: int


_USUAL = _Resolution(order=8, width=0.5, growth=2, parts=2, spare_edges=104)
# A large sample brings so many knots that cubics serve, and that each pass is costly.
_MANY_KNOTS = 2000
_FOR_MANY_KNOTS = _Resolution(order=4, width=1 / 32, growth=1.2, parts=8, spare_edges=224)


class _Fit(NamedTuple):
    coefficients: Float[Array, "order panels"]
    in_logs: Bool[Array, " panels"]
    misfit: Float[Array, " panels"]  # The relative error in Q; 0 where a cut would not help.


class _Refinement(NamedTuple):
    cuts: Float[Array, " spare_edges"]  # The edges added so far; the rest repeat the last edge.
    count: Int[Array, ""]
    values: Values  # On the panels that `cuts` make, once `done`.
    done: Bool[Array, ""]


def interpolate(solution: Solution, knots: Float[Array, " knots"]) -> Payoff:
    """The payoff of `solution`, differentiable as that is; zero after a failed solve.

    The work is done in the library of `knots`, the scores at which the solver found kinks.
    """
    xp = library_of(knots)
    resolution = _USUAL if knots.size < _MANY_KNOTS else _FOR_MANY_KNOTS
    base = _base_edges(resolution, knots.dtype)
    given = xp.concatenate([base, xp.clip(knots, base[0], base[-1])])
    refined = _refine(*constant((solution, given)), resolution)
    edges = xp.sort(xp.concatenate([given, refined.cuts]))

    # The payoff ends where Q overflows. The panels beyond lose their width, and any derivative.
    overflows, left, right = _overflowing(refined.values).any(axis=0), edges[:-1], edges[1:]
    low = xp.max(xp.where(overflows & (right < 0), right, edges[0]))
    high = xp.min(xp.where(overflows & (right >= 0), left, edges[-1]))
    kept = ((left >= low) & (right <= high))[None]
    values = refined.values
    if xp is not np:
        nodes = xp.where(kept, _nodes_between(edges, resolution.order), 0)
        values = _with_derivative_of(values, _values(solution, nodes))
    edges = xp.where(edges < low, low, xp.where(edges > high, high, edges))
    fit = _fit(edges, xp.where(kept, values, 0))
    return Payoff.of(edges, fit.coefficients, fit.in_logs)


def _refine(solution: Solution, given: Array, resolution: _Resolution) -> _Refinement:
    """Cut the panels that fit worst, until all fit or the spare edges are used up."""
    xp = library_of(given)
    shares = np.arange(1, resolution.parts, dtype=given.dtype) / resolution.parts

    def cut_worst(state: _Refinement) -> _Refinement:
        edges = xp.sort(xp.concatenate([given, state.cuts]))
        widths = xp.diff(edges)
        values = _values(solution, _nodes_between(edges, resolution.order))
        overflowing = _overflowing(values)
        misfit = _fit(edges, xp.where(overflowing, 0, values)).misfit
        if resolution is _FOR_MANY_KNOTS:  # Among these the sample's kinks are many, and slight.
            misfit = xp.where(xp.abs(edges[:-1]) > LIKELY - 1, misfit, 0)
        straddles = ~overflowing.all(axis=0) & (widths > _OVERFLOW_RESOLUTION * xp.abs(edges[1:]))
        misfit = xp.where(overflowing.any(axis=0), straddles.astype(misfit.dtype), misfit)

        worst = xp.argsort(-misfit)[:_PANELS_CUT_AT_ONCE]
        new = (edges[worst][:, None] + xp.outer(widths[worst], shares)).ravel()
        wanted = xp.sum(misfit[worst] > 0, dtype=np.int32) * shares.size
        index = xp.arange(resolution.spare_edges, dtype=np.int32) - state.count
        filled = (index >= 0) & (index < wanted)
        return _Refinement(
            cuts=xp.where(filled, new[xp.where(filled, index, 0)], state.cuts),
            count=state.count + wanted,
            values=values,
            done=~filled.any(),
        )

    cuts = xp.full(resolution.spare_edges, given.max())
    unknown = xp.zeros((resolution.order + 2, given.size + cuts.size - 1), given.dtype)
    start = _Refinement(cuts, count=np.int32(0), values=unknown, done=xp.asarray(False))
    return while_loop(lambda state: ~state.done, cut_worst, start)


def _fit(edges: Edges, values: Values) -> _Fit:
    """The polynomials through `values`, or through their logarithms where those fit better.

    A narrow panel gets its chord. Unlike a polynomial across a kink, that stays monotone, and in
    logarithms it keeps a limit on leverage.
    """
    xp = library_of(edges)
    limits, widths = np.finfo(values.dtype), xp.diff(edges)
    tolerance = max(_SCORE_TOLERANCE, _RESOLVABLE * float(limits.eps))
    positive = (values > 0).all(axis=0)
    # The first axis of what follows has two entries: for Q, and for log Q.
    both = xp.stack([values, xp.log(xp.where(positive[None], values, 1))])
    # Fitting differences from an inner node keeps a flat exactly flat.
    to_polynomial, to_chord, to_misses = _fitting_matrices(len(values) - 2, values.dtype)
    differences, offsets = both - both[:, 1:2], both[:, 1:2]
    polynomials, chords, misses = (
        xp.einsum("ij,bjp->bip", matrix, differences)
        for matrix in (to_polynomial, to_chord, to_misses)
    )

    errors, rises = xp.abs(misses).max(axis=1), xp.abs(both[:, -1] - both[:, 0])
    # Values within a few digits of underflow are too rough to be judged relatively.
    sizes = xp.stack([values[-1] + limits.tiny**0.9, xp.ones_like(widths)])
    noise = _ROUNDINGS * limits.eps * (sizes + xp.abs(both[:, 0]))
    share = tolerance / xp.clip(widths, min(tolerance / _RISE_TOLERANCE, 1), 1)
    narrow = widths <= tolerance
    misfits = xp.where(narrow[None] | (errors <= share[None] * rises + noise), 0, errors / sizes)

    # Where both fit to rounding, the straighter one is the better to continue past the last edge.
    faults = (
        xp.where((errors <= noise).all(axis=0)[None], xp.abs(polynomials[:, 2]), errors) / sizes
    )
    in_logs = positive & xp.where(narrow, rises[0] > 0, faults[1] < faults[0])
    constant_term = np.eye(len(to_chord), 1, dtype=values.dtype)[None] * offsets
    coefficients = constant_term + xp.where(narrow[None, None], chords, polynomials)
    return _Fit(
        coefficients=xp.where(in_logs[None], coefficients[1], coefficients[0]),
        in_logs=in_logs,
        misfit=xp.where(in_logs, misfits[1], misfits[0]),
    )


def _values(solution: Solution, z: Values) -> Values:
    xp = library_of(z)
    succeeded = xp.asarray(solution.status) == Status.SUCCESS.value
    return xp.where(succeeded, xp.asarray(wealth_at_score(solution, z)), 0)


def _overflowing(values: Values) -> Bool[Array, "order+2 panels"]:
    """Whether a value is NaN, or so large that sums and slopes of it could overflow."""
    return ~(values < float(np.finfo(values.dtype).max) ** 0.9)


@jax.custom_jvp
def _with_derivative_of(value: Array, equal: Array) -> Array:
    """`value`. Only a derivative computes `equal`, so that other programs hold the curve once."""
    return value


@_with_derivative_of.defjvp
def _derivative_of_equal(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]


def _nodes_between(edges: Edges, order: int) -> Values:
    shares = ((_nodes(order, edges.dtype) + 1) / 2).astype(edges.dtype)
    return edges[None, :-1] + shares[:, None] * (edges[1:] - edges[:-1])[None]


@functools.cache
def _nodes(order: int, dtype: np.dtype) -> Float[np.ndarray, " order+2"]:
    """The Gauss nodes on [-1, 1], which a polynomial goes through, and the ends, which test it."""
    end = 1 - max(_INSET, _RESOLVABLE * float(np.finfo(dtype).eps))
    return np.r_[-end, legendre.leggauss(order)[0], end]


@functools.cache
def _fitting_matrices(order: int, dtype: np.dtype) -> list[np.ndarray]:
    """From values at `_nodes` to the polynomial, the chord, and the former's misses at the ends."""
    powers, ends = np.vander(_nodes(order, dtype), order, increasing=True), [0, -1]
    polynomial, chord = np.zeros((2, order, order + 2))
    polynomial[:, 1:-1] = np.linalg.inv(powers[1:-1])
    chord[:2, ends] = np.linalg.inv(powers[ends, :2])
    misses = powers[ends] @ polynomial - np.eye(order + 2)[ends]
    return [matrix.astype(dtype) for matrix in (polynomial, chord, misses)]


def _base_edges(resolution: _Resolution, dtype: np.dtype) -> Float[np.ndarray, " edges"]:
    """Even edges where the probability lies, and ever wider ones beyond.

    They reach so far, 1e6 in float64, because a wealth that a user finds ordinary can be thousands
    of standard deviations from a cautious investor's.
    """
    reach = float(np.finfo(dtype).eps) ** -0.4
    count = round(np.log(reach / LIKELY) / np.log(resolution.growth))
    outer = LIKELY * resolution.growth ** np.arange(1.0, count + 1)
    even = np.linspace(-LIKELY, LIKELY, round(2 * LIKELY / resolution.width) + 1)
    return np.concatenate([-outer[::-1], even, outer]).astype(dtype)
