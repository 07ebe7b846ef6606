"""`robustq solve`: solve a problem and describe the optimal portfolio."""

import argparse
from typing import TYPE_CHECKING, Any

from . import options, pictures
from .output import number, print_json, print_table

if TYPE_CHECKING:
    from .._model.problem import Problem
    from .._solvers.solution import Solution

Report = dict[str, Any]

_PROBABILITIES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LEVELS = (0.01, 0.05)
_SCALARS = (
    "status", "certainty_equivalent", "value", "worst_case", "best_case", "multiplier",
    "log_multiplier", "shadow_prices", "cost", "residual", "steps",
)  # fmt: skip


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
    from .._solvers.solve import raise_for
    from .._solvers.status import Status

    for level in args.level or ():
        if not 1e-12 <= level <= 1:
            raise ValueError(f"--level must be a probability from 1e-12 to 1, got {level:g}")
    problem = options.read_problem(args)
    solution = _solve(problem)
    raise_for(Status(int(solution.status)), problem)
    report = _report(solution, args.level)
    if args.plot is not None:
        _draw(solution, args.plot)
    if args.json:
        print_json(report)
    else:
        _print_value(solution, report, args.file)
        _print_risk(report)
        _print_constraints(report)
        _print_holdings(report)
    return 0


def _solve(problem: "Problem") -> "Solution":
    from .._solvers.solve import solve

    return solve(problem, throw=False)


def _report(solution: "Solution", levels: list[float] | None) -> Report:
    from .._analysis.summary import constraint_costs, risk
    from .._solvers.feasibility.explanation import describe

    constraints = solution.problem.constraints
    own_levels = [float(getattr(constraint, "level", 0)) for constraint in constraints]
    levels = sorted({*(levels or (*_LEVELS, *own_levels))} - {0})
    figures = risk(solution, _PROBABILITIES, levels)
    costs, together = constraint_costs(solution, _solve)
    return {
        "version": 1,
        "success": True,
        **{name: getattr(solution, name) for name in _SCALARS},
        "chance_of_nothing": figures.chance_of_nothing,
        "p": _PROBABILITIES,
        "quantile": figures.quantile,
        "expected_shortfall": [shortfall._asdict() for shortfall in figures.shortfalls],
        "constraints": [
            {"constraint": describe(constraint), **cost._asdict()}
            for constraint, cost in zip(constraints, costs, strict=True)
        ],
        "constraints_cost": together,
        **_holdings(solution),
    }


def _holdings(solution: "Solution") -> Report:
    import jax

    from .._trading.strategy import replicate

    try:
        jax.eval_shape(solution.problem.market.dynamics)  # Traced, as running it would compile.
    except ValueError as reason:
        return {"holdings": None, "holdings_note": f"No holdings: {reason}."}
    stocks = replicate(solution).holdings(0.0, 1.0).tolist()
    bond = float(solution.problem.x) - sum(stocks)
    noise = 1e-9 * float(solution.problem.x)
    short = [str(index + 1) for index, amount in enumerate(stocks) if amount < -noise]
    actions = []
    if bond < -noise:
        actions.append(f"borrowing {number(-bond)} at the interest rate")
    if short:
        which = "the stock" if len(stocks) == 1 else f"stock {' and '.join(short)}"
        actions.append(f"selling {which} short")
    note = f"This means {', and '.join(actions)}." if actions else None
    return {"holdings": {"stocks": stocks, "bond": bond}, "holdings_note": note}


def _percent(probability: float) -> str:
    return f"{100 * probability:.4g}%"


def _print_value(solution: "Solution", report: Report, file: str | None) -> None:
    problem, x = solution.problem, float(solution.problem.x)
    title = file or "The paper's base case"
    print(f"{title}: budget {number(x)}, alpha {number(problem.alpha)}\n")
    multiplier = f"value of one more unit of budget; its log is {number(solution.log_multiplier)}"
    rows = [
        ("Certainty equivalent", solution.certainty_equivalent, "the sure total wealth as good"),
        ("Value", solution.value, "expected utility, the two cases weighed by alpha"),
        ("  worst case", solution.worst_case, "if the claim moves with the portfolio"),
        ("  best case", solution.best_case, "if it moves against the portfolio"),
        ("Multiplier", solution.multiplier, multiplier),
        ("Chance of nothing", _percent(report["chance_of_nothing"]), "the portfolio ends at 0"),
        ("Residual", f"{float(solution.residual):.1e}", f"after {int(solution.steps)} steps"),
    ]
    if float(solution.cost) < x * (1 - 1e-6):
        rows.append(("Budget spent", solution.cost, "the cap leaves no use for the rest"))
    print_table(rows, "<><")
    if (
        not 0 < float(solution.multiplier) < float("inf")
        and float(solution.cost) >= x * (1 - 1e-6) > 0
    ):
        print(
            "\n  Utilities are outside the floating-point range; amounts of money are unaffected."
        )


def _print_risk(report: Report) -> None:
    print("\nTerminal wealth of the portfolio")
    print_table([("Quantile", *map(_percent, report["p"])), ("Wealth", *report["quantile"])])
    print("\nExpected shortfall: mean wealth over the worst outcomes")
    rows = [
        (_percent(row["level"]), row["portfolio"], row["claim"], row["worst_case_total"])
        for row in report["expected_shortfall"]
    ]
    print_table([("Worst", "Portfolio", "Claim", "Total, worst case"), *rows])


def _print_constraints(report: Report) -> None:
    if not report["constraints"]:
        return
    rows: list[tuple[Any, ...]] = [("", "Binds", "Shadow price", "Cost")]
    for row in report["constraints"]:
        figures = ("yes", row["shadow_price"], row["certainty_equivalent_cost"])
        rows.append((row["constraint"], *(figures if row["binds"] else ("no", 0, 0))))
    if len(rows) > 2:
        rows.append(("All together", "", "", report["constraints_cost"]))
    print("\nConstraints, and their cost in certainty equivalent")
    print_table(rows)


def _print_holdings(report: Report) -> None:
    if holdings := report["holdings"]:
        stocks = holdings["stocks"]
        names = ["Stock"] if len(stocks) == 1 else [f"Stock {i + 1}" for i in range(len(stocks))]
        print("\nHoldings today, in money")
        print_table([*zip(names, stocks, strict=True), ("Bond", holdings["bond"])])
    if report["holdings_note"]:
        print(f"\n{report['holdings_note']}")


def _draw(solution: "Solution", path: str) -> None:
    from .. import plot

    with pictures.figure(path, panels=3) as axes:
        for draw, ax in zip((plot.payoff, plot.quantile, plot.slack), axes, strict=True):
            draw(solution, ax=ax)
