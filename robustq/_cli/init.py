"""`robustq init`: write an example problem file."""

import argparse
import shlex
import tomllib
from pathlib import Path

from .._io.atomic import check_writable, write_text

EXAMPLE = """\
# A robustq problem: the base case of Chen and Xu's paper.
version = 1
alpha = 0.25  # 0 plans for the worst dependence between claim and market, 1 for the best
x = 7.66  # the budget to invest today

[utility]  # u(y) = -sum of weight * exp(-gamma * y); 1 / gamma is an amount of money
kind = "weighted_exponential"  # or "power", with one gamma
weights = [950.0, 950.0]
gammas = [0.010, 0.012]

[claim]  # what you receive at the horizon; a loss is negative
kind = "uniform"
low = 0.0
high = 2.0
# For a file of losses, replace the three lines above with:
# kind = "empirical"
# file = "losses.csv"  # or .xlsx; relative to this file
# column = "loss"
# scale = -1

[market]
kind = "black_scholes"
r = 0.02  # the interest rate a year, continuously compounded
theta = 0.25  # the stock's excess return divided by its volatility
T = 1.0  # the horizon in years
sigma = 0.2  # the stock's volatility; only holdings and backtests need it

# Any number of constraints: floor, cap, value_at_risk, expected_shortfall.
# [[constraints]]
# kind = "value_at_risk"  # end below `wealth` with probability `level` at most
# level = 0.1
# wealth = 5.0
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        default="problem.toml",
        metavar="FILE",
        help="the .toml or .json file to write (default: problem.toml)",
    )
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> int:
    from .._io.documents import render

    if check_writable(args.file).exists() and not args.force:
        raise ValueError(f"{args.file} exists; give another name, or --force to replace it")
    suffix = Path(args.file).suffix.lower()
    write_text(args.file, EXAMPLE if suffix == ".toml" else render(tomllib.loads(EXAMPLE), suffix))
    print(f"Wrote {args.file}. Edit it, then run: robustq solve {shlex.quote(args.file)}")
    return 0
