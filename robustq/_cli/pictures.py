"""The `--plot FILE` option."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .._extras import require
from .._io.atomic import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".webp", ".tif", ".tiff")


def add_plot_argument(parser: argparse.ArgumentParser, shows: str) -> None:
    """Add `--plot FILE`, which `main` checks before the command runs."""
    parser.add_argument("--plot", metavar="FILE", help=f"draw {shows} to a .png, .pdf or .svg file")


def check(path: str) -> None:
    """Raise now whatever would stop the picture from being saved after the work."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot needs a file name ending in {', '.join(_FORMATS)}, got {path!r}")
    check_writable(path)
    require("matplotlib", "plot")


@contextlib.contextmanager
def figure(path: str, panels: int = 1) -> Iterator["list[Axes]"]:
    """Yield a list of axes, up to three in a row, and then save their figure to `path`."""
    from matplotlib.figure import Figure

    columns = min(panels, 3)
    rows = -(-panels // columns)
    width = 6.4 if columns == 1 else 5.0 * columns
    picture = Figure(figsize=(width, 4.2 * rows), layout="constrained")
    yield [picture.add_subplot(rows, columns, panel + 1) for panel in range(panels)]
    with replacing(path) as scratch:
        picture.savefig(scratch, dpi=150)
