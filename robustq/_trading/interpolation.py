"""Turning a solution into a `Payoff` that is right in every state, however unlikely.

A solver locates kinks only where they matter to the value. A strategy may be asked about any
state, so panels reach much further, and those that a polynomial does not fit are cut until it does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.constraints import Leverage
from .._solvers.failure import isolated
from .._solvers.solution import Solution, knots, wealth_at_score
from .._solvers.status import Status
from .concrete import constant, library_of, while_loop
from .fitting import Edges, PanelValues, fit, nodes_between
from .payoff import Payoff
from .score import Scalar

LIKELY = 8.25
"""Scores beyond this size have a probability of 1e-16. It keeps edges off 0, where jumps gather."""

# The score at which Q overflows is located to this share of its size.
_OVERFLOW_RESOLUTION = 0.02
# More kinks than this are seldom sought at once.
_PANELS_CUT_AT_ONCE = 4


class Outline(NamedTuple):
    """What is known of a payoff before it is evaluated."""

    knots: Float[Array, " knots"]  # The solver's grid, with an edge at each jump that it found.
    max_growth: Scalar | None  # The limit on (dQ/dz) / Q, under a `Leverage`.

    @classmethod
    def of(cls, solution: Solution) -> "Outline":
        problem = isolated(solution.problem, solution.success)
        limits = [
            each.on_portfolio(problem.claim, problem.market).max_growth
            for each in problem.constraints
            if isinstance(each, Leverage)
        ]
        max_growth = jnp.where(solution.success, jnp.array(limits).min(), 0) if limits else None
        return cls(jnp.where(solution.success, knots(solution), 0), max_growth)


class _Resolution(NamedTuple):
    order: int  # Coefficients per panel.
    width: float  # Of the panels among likely scores.
    growth: float  # From one edge to the next among unlikely ones.
    parts: int  # What a panel is cut into. More parts take fewer passes, and more spare edges.
    spare_edges: int


# The more knots there are, the costlier is a pass. A large sample brings so many that cubics serve.
_SOME_KNOTS, _MANY_KNOTS = 400, 2000
_FOR_FEW_KNOTS = _Resolution(order=8, width=0.5, growth=2, parts=2, spare_edges=104)
_FOR_SOME_KNOTS = _Resolution(order=8, width=0.5, growth=2, parts=4, spare_edges=132)
_FOR_MANY_KNOTS = _Resolution(order=4, width=1 / 32, growth=1.2, parts=8, spare_edges=224)


class _Refinement(NamedTuple):
    cuts: Float[Array, " spare_edges"]  # The edges added so far; the rest repeat the last edge.
    used: Int[Array, ""]  # How many there are.
    values: PanelValues  # On the panels that `cuts` make, once `done`.
    done: Bool[Array, ""]


def interpolate(solution: Solution, outline: Outline) -> Payoff:
    """The payoff of `solution`, differentiable as that is; zero after a failed solve.

    The work is done in the library that `outline` is in.
    """
    xp, count = library_of(outline.knots), outline.knots.size
    resolution = _FOR_FEW_KNOTS if count < _SOME_KNOTS else _FOR_SOME_KNOTS
    resolution = resolution if count < _MANY_KNOTS else _FOR_MANY_KNOTS
    base = _base_edges(resolution, outline.knots.dtype)
    given = xp.concatenate([base, xp.clip(outline.knots, base[0], base[-1])])
    refined = _refine(*constant((solution, outline, given)), resolution)
    edges = xp.sort(xp.concatenate([given, refined.cuts]))

    # The payoff ends where Q overflows. The panels beyond lose their width, and any derivative.
    overflows, left, right = _overflowing(refined.values).any(axis=0), edges[:-1], edges[1:]
    low = xp.max(xp.where(overflows & (right < 0), right, edges[0]))
    high = xp.min(xp.where(overflows & (right >= 0), left, edges[-1]))
    kept = ((left >= low) & (right <= high))[None]
    values = refined.values
    if xp is not np:
        nodes = xp.where(kept, nodes_between(edges, resolution.order), 0)
        values = _with_derivative_of(values, _values(solution, outline, nodes))
    edges = xp.where(edges < low, low, xp.where(edges > high, high, edges))
    coefficients, in_logs, _ = fit(edges, xp.where(kept, values, 0), outline.max_growth)
    payoff = Payoff.of(edges, coefficients, in_logs)
    if outline.max_growth is None:
        return payoff
    # Q has no jumps, so these are errors of interpolation. Where a kink moves, they have a slope.
    return payoff._replace(jumps=payoff.jumps - constant(payoff.jumps))


def _refine(
    solution: Solution, outline: Outline, given: Edges, resolution: _Resolution
) -> _Refinement:
    """Cut the panels that fit worst, until all fit or the spare edges are used up."""
    xp = library_of(given)
    shares = np.arange(1, resolution.parts, dtype=given.dtype) / resolution.parts

    def cut_worst(state: _Refinement) -> _Refinement:
        edges = xp.sort(xp.concatenate([given, state.cuts]))
        widths = xp.diff(edges)
        values = _values(solution, outline, nodes_between(edges, resolution.order))
        overflowing = _overflowing(values)
        misfit = fit(edges, xp.where(overflowing, 0, values)).misfit
        if resolution is _FOR_MANY_KNOTS:  # Among these the sample's kinks are many, and slight.
            misfit = xp.where(xp.abs(edges[:-1]) > LIKELY - 1, misfit, 0)
        straddles = ~overflowing.all(axis=0) & (widths > _OVERFLOW_RESOLUTION * xp.abs(edges[1:]))
        misfit = xp.where(overflowing.any(axis=0), straddles.astype(misfit.dtype), misfit)

        worst = xp.argsort(-misfit)[:_PANELS_CUT_AT_ONCE]
        new = (edges[worst][:, None] + xp.outer(widths[worst], shares)).ravel()
        wanted = xp.sum(misfit[worst] > 0, dtype=np.int32) * shares.size
        index = xp.arange(resolution.spare_edges, dtype=np.int32) - state.used
        filled = (index >= 0) & (index < wanted)
        return _Refinement(
            cuts=xp.where(filled, new[xp.where(filled, index, 0)], state.cuts),
            used=state.used + wanted,
            values=values,
            done=~filled.any(),
        )

    cuts = xp.full(resolution.spare_edges, given.max())
    unknown = xp.zeros((resolution.order + 2, given.size + cuts.size - 1), given.dtype)
    start = _Refinement(cuts, used=xp.zeros((), np.int32), values=unknown, done=xp.asarray(False))
    return while_loop(lambda state: ~state.done, cut_worst, start)


def _values(solution: Solution, outline: Outline, z: PanelValues) -> PanelValues:
    xp = library_of(z)
    succeeded = xp.asarray(solution.status) == Status.SUCCESS.value
    values = xp.where(succeeded, xp.asarray(wealth_at_score(solution, z)), 0)
    if outline.max_growth is None:
        return values
    return _limited_beyond_grid(values.T.ravel(), z.T.ravel(), outline).reshape(z.T.shape).T


def _limited_beyond_grid(
    values: Float[Array, " n"], z: Float[Array, " n"], outline: Outline
) -> Float[Array, " n"]:
    """`values` at rising `z`, changed where they grow too fast outside the solver's grid.

    The solver imposes the limit between its nodes, which cover all but 1e-20 of the probability.
    The limit says that log Q - max_growth · z never rises, so beyond them that is replaced by its
    least value so far, or by its greatest going down.
    """
    xp, limits = library_of(z), np.finfo(z.dtype)
    trend = outline.max_growth * z  # pyright: ignore[reportOptionalOperand]
    detrended = xp.log(xp.maximum(values, limits.tiny)) - trend
    below, above = z < outline.knots[0], z > outline.knots[-1]
    lowered = xp.minimum.accumulate(xp.where(above, detrended, limits.max))
    raised = xp.maximum.accumulate(xp.where(below, detrended, limits.min)[::-1])[::-1]
    changed = (above & (lowered < detrended)) | (below & (raised > detrended))
    limited = xp.exp(xp.where(changed, xp.where(above, lowered, raised) + trend, 0))
    return xp.where(changed, limited, values)


def _overflowing(values: PanelValues) -> Bool[Array, "order+2 panels"]:
    """Whether a value is NaN, or so large that sums and slopes of it could overflow."""
    return ~(values < float(np.finfo(values.dtype).max) ** 0.9)


@jax.custom_jvp
def _with_derivative_of(value: Array, equal: Array) -> Array:
    """`value`. Only a derivative computes `equal`, so that other programs hold the curve once."""
    return value


@_with_derivative_of.defjvp
def _derivative_of_equal(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]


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
