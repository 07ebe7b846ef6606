"""`robustq backtest`: trade the optimal strategy on simulated or historical prices."""

import argparse
import math
from typing import TYPE_CHECKING, Any

from .._io.formatting import percent
from . import options, pictures
from .output import number, print_json, print_table

if TYPE_CHECKING:
    from .._trading.result import Backtest

Report = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    parser.add_argument(
        "--steps",
        type=int,
        metavar="N",
        help="the number of trading dates (default: 252, or every row of the prices)",
    )
    parser.add_argument(
        "--cost",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="the share of the money traded that is lost, such as 0.001 (default: 0)",
    )
    pictures.add_plot_argument(parser, "the traded wealth against the optimal payoff")
    group = parser.add_argument_group("simulated prices")
    group.add_argument("--paths", type=int, metavar="N", help="how many (default: 10000)")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="which (default: 0)")
    group = parser.add_argument_group("historical prices")
    group.add_argument("--prices", metavar="FILE", help="a row per date and a column per stock")
    group.add_argument(
        "--column",
        action="append",
        metavar="NAME",
        help="a column of prices; repeat it for each stock, in the market's order (default: all)",
    )
    group.add_argument(
        "--periods-per-year",
        type=float,
        metavar="N",
        help="the rows in a year (default: from their dates, or else 252)",
    )
    options.add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from .._solvers.solve import solve
    from .._trading.backtest import backtest, dynamics_of
    from .._trading.strategy import replicate

    problem = options.read_problem(args)
    prices = _read_prices(args, stocks=dynamics_of(problem.market).theta.shape[1])
    solution = solve(problem)
    result = backtest(
        replicate(solution),
        prices,
        steps=args.steps,
        paths=args.paths,
        cost=args.cost,
        seed=args.seed,
        periods_per_year=args.periods_per_year,
    )
    report = _report(result, args)
    if args.plot is not None:
        from .. import plot

        with pictures.figure(args.plot) as (ax,):
            plot.backtest(result, ax=ax)
    if args.json:
        print_json(report)
    else:
        _print_trading(report, args.file)
        _print_wealth(report)
    return 0


def _read_prices(args: argparse.Namespace, stocks: int) -> Any:
    from .._io.tables.columns import listing
    from .._io.tables.reading import read_table

    reading = options.table_options(args)
    if args.prices is None:
        given = {"column": args.column, "periods-per-year": args.periods_per_year, **reading}
        if stray := [name for name, value in given.items() if value is not None]:
            raise ValueError(f"--{stray[0]} describes a file of prices; give that with --prices")
        return None
    prices = read_table(args.prices, args.column, **reading)
    if prices.shape[1] != stocks:
        raise ValueError(
            f"the market has {stocks} stock{'s' * (stocks > 1)}, but the columns read from "
            f"{args.prices} are {listing(list(prices.columns))}; give one --column for each stock"
        )
    return prices


def _report(result: "Backtest", args: argparse.Namespace) -> Report:
    import numpy as np

    from .._analysis.summary.figures import PROBABILITIES

    levels = np.searchsorted(result.p, PROBABILITIES)
    return {
        "version": 1,
        "success": True,
        "prices": args.prices,
        "paths": result.terminal.size,
        "steps": result.times.size - 1,
        "budget": result.wealth[0, 0],
        "rms_error": result.rms_error,
        "mean_error": result.error.mean(),
        "worst_error": result.error.min(),
        "turnover": result.turnover.mean(),
        "max_leverage": result.max_leverage,
        "exact_max_leverage": result.exact_leverage.max(),
        "cost": args.cost,
        "costs": result.costs.mean(),
        "p": result.p[levels],
        "quantile": result.quantile[levels],
        "target_quantile": np.quantile(result.target, result.p[levels]),
        "optimal_quantile": result.optimal_quantile[levels],
        "breaches": [breach._asdict() for breach in result.breaches],
    }


def _print_trading(report: Report, file: str | None) -> None:
    title = file or "The paper's base case"
    print(f"{title}: {number(report['budget'])} invested, traded on {report['steps']:,} dates")
    paths = f"{report['paths']:,} path{'s' * (report['paths'] > 1)}"
    if report["prices"] is None:
        print(f"Simulated prices: {paths}\n")
    else:
        overlap = ", which overlap and so are not independent" * (report["paths"] > 1)
        print(f"Prices from {report['prices']}: {paths}{overlap}\n")
    rows = [
        ("Replication error", "rms_error", "root mean square of wealth less payoff, before costs"),
        ("  mean", "mean_error", ""),
        ("  worst", "worst_error", ""),
        ("Turnover", "turnover", "mean money bought and sold"),
        ("Costs", "costs", f"mean loss of terminal wealth, at {percent(report['cost'])} a trade"),
    ]
    meaning = "money in stocks, long plus short, over wealth"
    if math.isinf(report["max_leverage"]):
        meaning = "some path held stocks with no wealth left"
    rows += [
        ("Greatest leverage", "max_leverage", meaning),
        ("  as planned", "exact_max_leverage", "without the drift and errors of discrete trading"),
    ]
    print_table([(name, number(report[key], 4), note) for name, key, note in rows], "<><")


def _print_wealth(report: Report) -> None:
    print("\nTerminal wealth of the portfolio")
    laws = {
        "Traded, after costs": "quantile",
        "Payoff on these paths": "target_quantile",
        "Payoff in the model": "optimal_quantile",
    }
    wealth = [(name, *(number(value, 4) for value in report[key])) for name, key in laws.items()]
    print_table([("Quantile", *map(percent, report["p"])), *wealth])
    print("\nConstraints on these paths")
    rows: list[tuple[str, ...]] = [("", "Measure", "Limit", "Traded", "Payoff", "Mean miss")]
    for row in report["breaches"]:
        show = percent if row["measure"].startswith("share") else number
        figures = (show(row[key]) for key in ("limit", "traded", "exact"))
        rows.append((row["constraint"], row["measure"], *figures, number(row["depth"], 4)))
    print_table(rows, "<<")
