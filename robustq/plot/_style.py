"""What the pictures share: axes, colours, labels and scales."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Okabe and Ito's palette, which holds for the common kinds of colour blindness; less its yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
DASHES = ("--", ":", "-.", (0, (8, 2, 1, 2, 1, 2)))
GUIDE, FAINT = "0.25", "0.8"

MOST_MARKERS = 30
"""A curve through more points than this is drawn without a mark on each."""
MOST_SHAPES = 2500
"""More dots or cells than this are drawn as pixels, or a PDF would hold a shape for each."""
# On a linear scale, the low end of a range wider than this factor is within a few pixels of zero.
_WIDE_RANGE = 200

PROBABILITY = "Probability p"
KERNEL = "Pricing kernel ρ (low in good markets)"
WEALTH = "Terminal wealth"


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        return pyplot.figure(layout="constrained").add_subplot()
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise ValueError(f"ax must be one matplotlib Axes, got {ax!r:.80}")
    return ax


def plain(text: object) -> str:
    """`text` so that it is shown as written: matplotlib reads $…$ as a formula."""
    return str(text).replace("$", r"\$")


def entries(arrays: Mapping[str, Any], kept: int = 0) -> dict[str, np.ndarray]:
    """`arrays` split into parts that have only the first `kept` axes, named as in `gammas[1]`."""
    return {
        f"{name}{list(index) or ''}": np.asarray(array)[(..., *index)]
        for name, array in arrays.items()
        for index in np.ndindex(np.shape(array)[kept:])
    }


def curve(ax: "Axes", x: Any, y: Any, label: object = None, **style: Any) -> "Line2D":
    """Draw a line in the colour that `ax` has used least, dashed once all have been used."""
    used = [line.get_color() for line in ax.lines]
    colour = min(COLOURS, key=used.count)
    dashes = ("-", *DASHES)[used.count(colour) % (len(DASHES) + 1)]
    style = {"color": colour, "linestyle": dashes} | style
    return ax.plot(x, y, label=None if label is None else plain(label), **style)[0]


def widen(ax: "Axes", *directions: str) -> None:
    """Give a logarithmic scale to each direction whose data are positive and span decades."""
    for direction in directions:
        low, high = getattr(ax.dataLim, f"interval{direction}")
        if 0 < _WIDE_RANGE * low < high:
            ax.set(**{f"{direction}scale": "log"})


def finish(
    ax: "Axes", xlabel: str, ylabel: str, legend_title: str | None = None, corner: Any = "best"
) -> "Axes":
    """Label the axes, and list each labelled thing once."""
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        title = legend_title and plain(legend_title)
        ax.legend(entries.values(), entries, title=title, loc=corner, fontsize="small")
    return ax
