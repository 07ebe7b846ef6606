"""Pictures of one variable of a sweep."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from . import _style

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

# A value this small, beside the largest, has no sign.
_ROUNDING = 1e-9
# More names than this along an axis would overlap.
_MOST_TICKS = 12
# An axis is logarithmic if it spans this factor, and its widest gap then shrinks to this share.
_LEAST_LOGARITHMIC_RANGE, _CLEARLY_LESS = 10, 0.9


def sweep(result: "xr.DataArray", ax: "Axes | None" = None, *, x: str | None = None) -> "Axes":
    """One variable of a sweep as curves along the axis `x`, one for each value of any other axis.

    Args:
        result: One variable of what `robustq.sweep` returns, with one or two axes. A failed member
            is a gap.
        ax: The axes to draw on; by default those of a new figure.
        x: The name of the axis that runs across; by default `p`, or else the longest.

    Returns:
        The axes.

    Example:
        >>> result = rq.sweep(problem, {"alpha": [0, 1], "x": [5, 10, 15]})
        >>> print(len(rq.plot.sweep(result["certainty_equivalent"]).lines), "curves")
        2 curves
    """
    result = _variable(result, (1, 2))
    if x is None:
        x = "p" if "p" in result.dims else str(max(result.dims, key=result.sizes.__getitem__))
    result, along = _ordered(result, x)
    ax = _style.axes(ax)
    other = next((name for name in result.dims if name != along), None)
    positions, rows = _positions(ax, "x", result[x].values), result.transpose(..., along).values
    style = {"marker": "o", "markersize": 3} if positions.size <= _style.MOST_MARKERS else {}
    if not _is_numeric(result[x].values):
        style = {"marker": "o", "linestyle": "none"}
    if other is None:
        _style.curve(ax, positions, rows, **style)
    elif len(rows) <= len(_style.COLOURS) or not _is_numeric(result[other].values):
        for row, value in zip(rows, result[other].values, strict=True):
            _style.curve(ax, positions, row, _text(value), **style)
    else:
        _shaded_curves(ax, positions, rows, result[other])
    _title(ax, result)
    key = None if other is None else _name(result[other])
    return _style.finish(ax, _name(result[x]), _name(result), key)


def heatmap(result: "xr.DataArray", ax: "Axes | None" = None, *, x: str | None = None) -> "Axes":
    """One variable of a sweep over two axes, in colours. Choose it when both have many values.

    Args:
        result: One variable of what `robustq.sweep` returns. Values of both signs get colours that
            part at zero, and a failed member is grey.
        ax: The axes to draw on; by default those of a new figure.
        x: The name of the axis that runs across; by default the first.

    Returns:
        The axes.

    Example:
        >>> result = rq.sweep(problem, {"alpha": [0, 1], "x": [5, 10, 15]})
        >>> print(rq.plot.heatmap(result["certainty_equivalent"], x="x").get_xlabel())
        x
    """
    result = _variable(result, (2,))
    x = str(result.dims[0]) if x is None else x
    result, across = _ordered(result, x)
    result, up = _ordered(result, next(name for name in result.dims if name != across))
    ax = _style.axes(ax)
    from matplotlib import colormaps, colors

    values = np.ma.masked_invalid(result.transpose(up, across).values.astype(float))
    known = values.filled(0)
    signed = min(known.max(), -known.min()) > _ROUNDING * np.abs(known).max()
    mesh = ax.pcolormesh(
        _edges(ax, "x", result[x].values),
        _edges(ax, "y", result[up].values),
        values,
        cmap=colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.6"),
        norm=colors.CenteredNorm() if signed else None,
        rasterized=values.size > _style.MOST_SHAPES,
    )
    ax.figure.colorbar(mesh, ax=ax, label=_style.plain(_name(result)))
    _title(ax, result)
    return _style.finish(ax, _name(result[x]), _name(result[up]))


def _variable(result: "xr.DataArray", ranks: tuple[int, ...]) -> "xr.DataArray":
    """`result` with a number of axes in `ranks`, if dropping those of one value makes it so."""
    import xarray as xr

    if isinstance(result, xr.Dataset):
        choices = ", ".join(map(str, result.data_vars))
        raise ValueError(f'choose one variable, as in result["value"]; there are {choices}')
    if not isinstance(result, xr.DataArray) or not _is_numeric(result) or not result.size:
        raise ValueError(f"this needs a numeric variable of a sweep's result, got {result!r:.80}")
    for name in [name for name, size in result.sizes.items() if size == 1]:
        if result.ndim > min(ranks):
            result = result.squeeze(name)
    if result.ndim not in ranks:
        remedy = f"; fix one, as in .isel({{{result.dims[0]!r}: 0}})" if result.ndim > 2 else ""
        raise ValueError(
            f"this picture needs {' or '.join(map(str, ranks))} axes, "
            f"but the variable has {list(result.dims)}{remedy}"
        )
    return result


def _ordered(result: "xr.DataArray", name: Hashable) -> tuple["xr.DataArray", Hashable]:
    """`result` sorted by the coordinate `name`, and the axis that this runs along."""
    known = [*result.dims, *(key for key, each in result.coords.items() if each.ndim == 1)]
    if name not in known:
        raise ValueError(f"x must be one of {list(dict.fromkeys(known))}, got {name!r:.80}")
    values, (along,) = result[name].values, result[name].dims
    if _is_numeric(values) and name in result.coords:
        result = result.isel({along: np.argsort(values, kind="stable")})
    return result, along


def _is_numeric(values: "np.ndarray | xr.DataArray") -> bool:
    return values.dtype.kind in "biuf"


def _is_geometric(values: np.ndarray) -> bool:
    """Whether rising `values` are spread more evenly on a logarithmic scale, and span a lot."""
    if values.size < 3 or not 0 < _LEAST_LOGARITHMIC_RANGE * values[0] <= values[-1]:
        return False
    linear, logarithmic = np.diff(values), np.diff(np.log(values))
    widest_gap = linear.max() / linear.sum()
    return bool(logarithmic.max() / logarithmic.sum() < _CLEARLY_LESS * widest_gap)


def _positions(ax: "Axes", direction: str, values: np.ndarray) -> np.ndarray:
    """Where `values` lie in that direction, which gets the scale or the ticks that suit them."""
    if not (_is_numeric(values) and np.isfinite(values).all()):
        places = np.arange(values.size, dtype=float)
        step = -(-values.size // _MOST_TICKS)
        names = [_style.plain(_text(value)) for value in values[::step]]
        getattr(ax, f"set_{direction}ticks")(places[::step], names)
        return places
    if _is_geometric(values := values.astype(float)):
        ax.set(**{f"{direction}scale": "log"})
    return values


def _edges(ax: "Axes", direction: str, values: np.ndarray) -> np.ndarray:
    """The borders of cells around `values`, halfway on the scale that they are drawn in."""
    centres = _positions(ax, direction, values)
    scale = getattr(ax, f"{direction}axis").get_transform()
    if centres[0] == centres[-1]:
        getattr(ax, f"set_{direction}ticks")(centres[:1], [_style.plain(_text(values[0]))])
        return centres[0] + np.linspace(-0.5, 0.5, centres.size + 1)
    padded = np.pad(scale.transform(centres), 1, mode="reflect", reflect_type="odd")
    return scale.inverted().transform((padded[:-1] + padded[1:]) / 2)


def _shaded_curves(ax: "Axes", x: np.ndarray, rows: np.ndarray, levels: "xr.DataArray") -> None:
    """More curves than a legend could hold, told apart by a colour bar."""
    from matplotlib.collections import LineCollection

    scale = "log" if _is_geometric(np.sort(levels.values)) else "linear"
    paths = [np.column_stack([x, row]) for row in rows]
    lines = LineCollection(paths, array=levels.values, cmap="viridis", norm=scale)
    ax.add_collection(lines)
    ax.autoscale_view()
    ax.figure.colorbar(lines, ax=ax, label=_style.plain(_name(levels)))


def _title(ax: "Axes", result: "xr.DataArray") -> None:
    """Say which slice this is, and how many of its members are missing."""
    parts = [f"{key} = {_text(at.values[()])}" for key, at in result.coords.items() if not at.ndim]
    if missing := int(result.isnull().sum()):
        parts.append(f"{missing:,} of {result.size:,} values missing")
    if parts:
        ax.set_title(_style.plain(", ".join(parts)), fontsize="medium")


def _name(variable: "xr.DataArray") -> str:
    return str(variable.attrs.get("long_name") or variable.name or "value")


def _text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)
