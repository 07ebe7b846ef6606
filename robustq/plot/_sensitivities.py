"""The picture of a dictionary of derivatives."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST = 30  # bars or curves; more could not be told apart


def sensitivities(
    derivatives: Mapping[str, PyTree],
    ax: "Axes | None" = None,
    *,
    p: ArrayLike | None = None,
    rho: ArrayLike | None = None,
) -> "Axes":
    """The result of `sensitivities`, as a bar for each number.

    Many numbers, with neither `p` nor `rho`, are drawn as curves by their position.

    Args:
        derivatives: The dictionary that `robustq.sensitivities` returns.
        ax: The axes to draw on; by default those of a new figure.
        p: For derivatives of `solution.quantile(p)`, the same `p`: each parameter gets a curve.
        rho: Likewise, for derivatives of `solution.payoff(rho)`.

    Returns:
        The axes.

    Example:
        >>> ax = rq.plot.sensitivities({"alpha": 0.13, "theta": 9.2, "x": 1.1})
        >>> print(len(ax.patches), "bars")
        3 bars
    """
    arrays = dict(_arrays(derivatives))
    if p is not None and rho is not None:
        raise ValueError("give p or rho, not both")
    points = rho if p is None else p
    if points is None and sum(array.size for array in arrays.values()) <= _MOST:
        return _bars(_style.axes(ax), _style.entries(arrays))
    first = next(iter(arrays.values()))
    x = np.arange(len(np.atleast_1d(first))) if points is None else np.asarray(points, float)
    if x.ndim != 1 or any(array.shape[:1] != x.shape for array in arrays.values()):
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(
            f"curves need a row of points and derivatives with one entry for each, but the "
            f"points have shape {x.shape} and the derivatives {shapes!r:.200}"
        )
    if len(rows := _style.entries(arrays, kept=1)) > _MOST:
        raise ValueError(f"{len(rows):,} curves are too many to read; choose at most {_MOST}")
    ax, order = _style.axes(ax), np.argsort(x)
    ax.axhline(0, color=_style.FAINT, linewidth=1)
    for name, row in rows.items():
        _style.curve(
            ax, x[order], row[order], name, marker="." if x.size <= _style.MOST_MARKERS else None
        )
    if points is None:
        return _style.finish(ax, "Position in the result", "Derivative", "With respect to")
    xlabel = _style.KERNEL if p is None else _style.PROBABILITY
    return _style.finish(ax, xlabel, "Derivative", "With respect to")


def _arrays(derivatives: Mapping[str, PyTree]) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(derivatives, Mapping) or not jax.tree.leaves(dict(derivatives)):
        raise ValueError(
            f"this needs the dictionary that sensitivities returns, got {derivatives!r:.80}"
        )
    for name, tree in derivatives.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            part = jax.tree_util.keystr(path, simple=True, separator=".")
            yield f"{name} (of {part})" if path else str(name), np.asarray(leaf, float)


def _bars(ax: "Axes", numbers: dict[str, np.ndarray]) -> "Axes":
    values = np.array(list(numbers.values()))
    bars = ax.barh(
        np.arange(values.size),
        np.where(np.isfinite(values), values, 0),
        tick_label=list(map(_style.plain, numbers)),
        color=[_style.COLOURS[int(value < 0)] for value in values],
    )
    # Parameters have units of their own, so a bar may be too short to see.
    ax.bar_label(bars, [f"{value:.4g}" for value in values], padding=3, fontsize="small")
    ax.axvline(0, color=_style.GUIDE, linewidth=1)
    ax.use_sticky_edges = False
    ax.margins(x=0.25)
    ax.yaxis.set_inverted(True)
    return _style.finish(ax, "Derivative, per unit of the parameter", "With respect to")
