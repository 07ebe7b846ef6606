"""`robustq solve`: solve a problem and describe the optimal portfolio."""

import argparse
from typing import TYPE_CHECKING

from .._io import provenance
from . import options, pictures
from .output import print_json

if TYPE_CHECKING:
    from .._solvers.solution import Solution


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    parser.add_argument(
        "--level",
        type=float,
        action="append",
        metavar="P",
        help="report the expected shortfall over the worst P of outcomes; may be repeated "
        "(default: 0.01, 0.05 and the constraints' levels)",
    )
    pictures.add_plot_argument(parser, "the payoff, the quantile and the slack")


def run(args: argparse.Namespace) -> int:
    from .._analysis.summary.summary import checked_levels, summary
    from .._solvers.solve import solve

    levels = args.level and checked_levels(args.level, "--level")
    with provenance.recording() as files:
        solution = solve(options.read_problem(args))
    title, stocks = args.file or options.DEFAULT_TITLE, provenance.stock_names(files)
    described = summary(solution, levels=levels, stocks=stocks, title=title)
    if args.plot is not None:
        _draw(solution, args.plot)
    if args.json:
        print_json(described.to_dict())
    else:
        print(described)
    return 0


def _draw(solution: "Solution", path: str) -> None:
    from .. import plot

    with pictures.figure(path, panels=3) as axes:
        for draw, ax in zip((plot.payoff, plot.quantile, plot.slack), axes, strict=True):
            draw(solution, ax=ax)
