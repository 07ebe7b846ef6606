"""The picture of a calibration."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._analysis.calibration.fit import Fit
from . import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST = 10  # lines of text; more would hide the points


def fit(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """Each observation against its fitted value, with the parameters and their standard errors.

    Args:
        fit: What `calibrate` returns.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> def observe(solution):
        ...     return solution.quantile([0.7, 0.9])
        >>> fit = rq.calibrate(problem, observe, observe(rq.solve(problem)), ["theta"])
        >>> print(rq.plot.fit(fit).get_xlabel())
        Fitted value
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"this needs the Fit that calibrate returns, got {fit!r:.80}")
    ax = _style.axes(ax)
    fitted, data = np.asarray(fit.fitted), np.asarray(fit.data)
    dots = {
        "marker": "o",
        "markersize": 4,
        "linestyle": "none",
        "rasterized": data.size > _style.MOST_SHAPES,
    }
    _style.curve(ax, fitted, data, "Observations", **dots)
    ax.plot(fitted, fitted, color=_style.GUIDE, linewidth=1, label="A perfect fit", zorder=1.5)
    lines = list(_estimates(fit))
    lines = lines[:_MOST] + ["…"] * (len(lines) > _MOST) + ["Not converged"] * (not fit.converged)
    text = _style.plain("\n".join(lines))
    ax.text(0.03, 0.97, text, va="top", fontsize="small", transform=ax.transAxes)
    return _style.finish(ax, "Fitted value", "Observed value", corner="lower right")


def _estimates(fit: Fit) -> Iterator[str]:
    errors = _style.entries(fit.standard_errors)
    for name, value in _style.entries(fit.parameters).items():
        if np.isinf(errors[name]):
            yield f"{name}: not identified"
        else:
            yield f"{name} = {value:.4g}" + f" ± {errors[name]:.2g}" * bool(errors[name] >= 0)
