"""Pictures of one solution: its payoff, its quantile and its slack."""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._analysis.summary.costs import binding
from .._model.constraints import Restriction
from .._model.distributions.padding import padded
from .._model.problem import Problem
from .._numerics import normal
from .._solvers.feasibility.explanation import describe
from .._solvers.solution import Solution, wealth_at_score
from .._solvers.solve import solve
from .._solvers.splits.optimum import problem_at_split
from .._xla.compiled import compiled
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Vector = Float[np.ndarray, " points"]

# From p = 0.001 to 0.999, less than a pixel apart, so that a jump is drawn upright.
_SCORES = np.linspace(-3.09, 3.09, 2000)
# Two values of Q count as equal within this many roundings.
_ROUNDINGS = 8
_BAND: dict[str, Any] = {"linewidth": 8, "solid_capstyle": "butt", "zorder": 1.5}


class Bound(NamedTuple):
    """The wealth that a constraint asks for, in each state or on average; else NaN."""

    wealth: Array
    on_average: bool = False
    max_growth: Array | None = None  # A limit on leverage bounds (dQ/dz) / Q instead.


class Profile(NamedTuple):
    """A solution from the worst market to the best."""

    p: Vector
    rho: Vector
    wealth: Vector
    bounds: list[Bound]


def payoff(
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    label: str | None = None,
    rho: ArrayLike | None = None,
) -> "Axes":
    """Terminal wealth against the pricing kernel ρ: what the portfolio pays in each state.

    Args:
        solution: One successful solution.
        ax: The axes to draw on; by default those of a new figure.
        label: The curve's name in the legend, for drawing several on the same axes.
        rho: The points of the curve; by default, all but 0.1% of states at each end.

    Returns:
        The axes.

    Example:
        >>> print(rq.plot.payoff(rq.solve(problem)).get_ylabel())
        Terminal wealth
    """
    if rho is None:
        _, points, wealth, _ = profile(solution)
    else:
        points = np.sort(np.ravel(np.asarray(rho, float)))
        if not (points.size and np.all((points > 0) & (points < np.inf))):
            raise ValueError(f"rho must be finite numbers above 0, got {rho!r:.80}")
        wealth = _checked(solution).payoff(points)
    ax = _style.axes(ax)
    # A market with no risk premium has one value of ρ, which a line would not show.
    marker = "o" if points[0] == points[-1] else None
    _style.curve(ax, points, wealth, label, marker=marker, markevery=[0, -1])
    _style.widen(ax, "x", "y")
    return _style.finish(ax, _style.KERNEL, _style.WEALTH)


def quantile(solution: Solution, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """The law of terminal wealth as its quantile Q(p), with its flats and binding constraints.

    A grey band marks a flat, a dashed line the bound of a constraint, and a coloured band the
    outcomes in which a limit on leverage binds.

    Args:
        solution: One successful solution.
        ax: The axes to draw on; by default those of a new figure.
        label: The curve's name in the legend.

    Returns:
        The axes.

    Example:
        >>> print(rq.plot.quantile(rq.solve(problem)).get_xlabel())
        Probability p
    """
    shape = profile(solution)
    ax = _style.axes(ax)
    curve = _style.curve(ax, shape.p, shape.wealth, label)
    if (flat := _flats(shape)).any():
        flats = np.where(flat, shape.wealth, np.nan)
        ax.plot(shape.p, flats, color=_style.FAINT, label="Flat", **_BAND)
    binds = binding(solution, lambda problem: solve(problem, throw=False))
    marked = itertools.compress(zip(solution.problem.constraints, shape.bounds, strict=True), binds)
    for (constraint, bound), dashes in zip(marked, itertools.cycle(_style.DASHES)):
        name = _style.plain(f"{describe(constraint)} binds")
        line = {"color": _style.GUIDE, "linestyle": dashes, "linewidth": 1.2, "label": name}
        if bound.on_average:
            line |= {"marker": "D", "markevery": np.flatnonzero(~np.isnan(bound.wealth))[-1:]}
        if bound.max_growth is None:
            ax.plot(shape.p, bound.wealth, **line)
        else:
            ramps = _ramps(shape.wealth, float(bound.max_growth))
            ax.plot(shape.p, ramps, color=curve.get_color(), alpha=0.25, label=name, **_BAND)
    _style.widen(ax, "y")
    return _style.finish(ax, _style.PROBABILITY, f"{_style.WEALTH} Q(p)", corner="upper left")


def slack(solution: Solution, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """The slack G(p) of the optimality conditions, in units of utility. It shows why Q is level.

    Args:
        solution: One successful solution.
        ax: The axes to draw on; by default those of a new figure.
        label: The curve's name in the legend.

    Returns:
        The axes.

    Example:
        >>> print(rq.plot.slack(rq.solve(problem)).get_ylabel())
        Slack G(p)
    """
    p = profile(solution).p
    values = np.asarray(solution.slack(p))
    ax = _style.axes(ax)
    multiplier = float(solution.multiplier)
    underflows = multiplier == 0 and np.isfinite(solution.log_multiplier)
    if np.isfinite(values).all() and np.isfinite(multiplier) and not underflows:
        line = _style.curve(ax, p, values, label)
        ax.fill_between(p, values, color=line.get_color(), alpha=0.15, linewidth=0)
    else:
        reason = "The slack is in units of utility, which here\nleave the floating-point range."
        ax.text(0.5, 0.5, reason, ha="center", va="center", transform=ax.transAxes)
    return _style.finish(ax, _style.PROBABILITY, "Slack G(p)")


def profile(solution: Solution) -> Profile:
    """The points that pictures of `solution` go through; `ValueError` if there are none."""
    z = _SCORES.astype(_checked(solution).value.dtype)
    found = _states_and_bounds(padded(problem_at_split(solution)), z)  # pyright: ignore
    p, rho, bounds = jax.tree.map(np.asarray, found)
    return Profile(p, rho, np.asarray(wealth_at_score(solution, z)), bounds)  # pyright: ignore


def _checked(solution: Solution) -> Solution:
    if not isinstance(solution, Solution):
        raise ValueError(f"this needs the Solution that solve returns, got {solution!r:.80}")
    if solution.status.ndim:
        raise ValueError(
            "the solution is a batch; draw one member, jax.tree.map(lambda a: a[i], solution)"
        )
    if not solution.success:
        raise ValueError(f"there is nothing to draw, as the solve failed: {solution.message}")
    return solution


@compiled(quick=True)
def _states_and_bounds(problem: Problem, z: Array) -> tuple[Array, Array, list[Bound]]:
    rho = problem.market.kernel().prepared().at_score(-z)
    return normal.cdf(z), rho, [_bound(restriction, z) for restriction in problem.restrictions()]


def _bound(restriction: Restriction, z: Array) -> Bound:
    if restriction.floor is not None:
        floor = restriction.floor.at_score(z)
        return Bound(jnp.where(floor > 0, floor, jnp.nan))
    if restriction.average is not None:
        weight, least = restriction.average
        return Bound(jnp.where(weight.at_score(z) > 0, least, jnp.nan), on_average=True)
    if restriction.cap is not None:
        return Bound(jnp.broadcast_to(restriction.cap, z.shape))
    return Bound(jnp.full_like(z, jnp.nan), max_growth=restriction.max_growth)


def _ramps(wealth: Vector, max_growth: float) -> Vector:
    """`wealth` where it grows as fast as a limit on leverage lets it, and NaN elsewhere."""
    steepest = wealth[:-1] * np.exp(max_growth * np.diff(_SCORES))
    rounding = _ROUNDINGS * float(np.finfo(wealth.dtype).eps)
    return np.where(_ends_of(wealth[1:] >= steepest * (1 - rounding)), wealth, np.nan)


def _ends_of(steps: Bool[np.ndarray, " points-1"]) -> Bool[np.ndarray, " points"]:
    """The points on either side of the chosen steps between them."""
    return np.append(steps, False) | np.append(False, steps)


def _flats(shape: Profile) -> Bool[np.ndarray, " points"]:
    """The points of the stretches where Q stays level above zero, and not on a bound."""
    rounding = _ROUNDINGS * np.finfo(shape.wealth.dtype).eps * shape.wealth
    level = np.abs(np.diff(shape.wealth)) <= rounding[1:]
    flat = (_ends_of(level)) & (shape.wealth > 0)
    for bound in shape.bounds:
        flat &= bound.on_average | ~(np.abs(shape.wealth - bound.wealth) <= rounding)
    # Without a gap, two flats that a jump parts would be joined by a band.
    return flat & ~(np.append(~level, False) & np.append(flat[1:], False))
