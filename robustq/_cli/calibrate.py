"""`robustq calibrate`: fit parameters to observed payoffs or quantiles."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .._io.atomic import check_writable
from .._io.text import naming
from . import options, pictures
from .output import note, number, print_json, print_table

if TYPE_CHECKING:
    import numpy as np

    from .._analysis.calibration.fit import Fit

_USUAL_NAMES = {
    "rho": ("rho", "ρ", "kernel", "pricing kernel"),
    "p": ("p", "probability"),
    "observed": ("payoff", "wealth", "quantile"),
    "weights": ("weight", "weights"),
}

_CURVE_POINTS, _CURVE_MARGIN = 500, 0.02  # A smooth line, which reaches just past the data.


class _Data(NamedTuple):
    """Wealth observed at `points`, which are values of `along`: "rho" or "p"."""

    along: str
    points: "np.ndarray"
    observed: "np.ndarray"
    weights: "np.ndarray | None"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    parser.add_argument(
        "data", metavar="DATA", help="a CSV or Excel file of rho and payoff, or of p and wealth"
    )
    parser.add_argument(
        "--free", required=True, metavar="NAMES", help="the parameters to fit, as in alpha,theta"
    )
    parser.add_argument("--starts", type=int, metavar="N", help="the number of starts (default: 8)")
    parser.add_argument(
        "--max-steps", type=int, metavar="N", help="the most steps from each start (default: 200)"
    )
    parser.add_argument("--out", metavar="FILE", help="save the fitted problem, as .toml or .json")
    pictures.add_plot_argument(parser, "the data and the fitted curve")
    columns = parser.add_argument_group("columns (needed only where they have other names)")
    along = columns.add_mutually_exclusive_group()
    along.add_argument("--rho", metavar="COLUMN", help="the pricing kernel in each state")
    along.add_argument("--p", metavar="COLUMN", help="the probability of each quantile")
    columns.add_argument("--observed", metavar="COLUMN", help="the payoff or wealth")
    columns.add_argument("--weights", metavar="COLUMN", help="each row's weight")
    options.add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from .._analysis.calibration import calibrate
    from .._io.problems import save

    if args.out is not None:
        if Path(args.out).suffix.lower() not in (".toml", ".json"):
            raise ValueError(f"--out needs a name ending in .toml or .json, got {args.out!r}")
        check_writable(args.out)
    problem, data = options.read_problem(args), _read(args)
    fit = calibrate(
        problem,
        lambda s: s.payoff(data.points) if data.along == "rho" else s.quantile(data.points),
        data.observed,
        options.names(args.free),
        weights=data.weights,
        starts=args.starts,
        max_steps=args.max_steps,
    )
    saved = args.out if fit.converged else None
    if saved is not None:
        save(fit.problem, saved)
    elif args.out is not None:
        note(f"{args.out} is not written, as the fit did not converge")
    if args.plot is not None:
        _draw(fit, data, args.plot)
    if args.json:
        print_json(_report(fit, saved))
    else:
        _print(fit, data, saved)
    return 0 if fit.converged else 1


def _read(args: argparse.Namespace) -> _Data:
    """The complete rows of the table, with the points checked."""
    import numpy as np

    from .._io.tables.reading import read_table

    named = {role: name for role in _USUAL_NAMES if (name := getattr(args, role)) is not None}
    complete = "observed" in named and ("rho" in named or "p" in named)
    wanted = list(dict.fromkeys(named.values())) if complete else None
    table = read_table(args.data, wanted, **options.table_options(args))
    with naming(args.data):
        found = _columns(list(table.columns), named)
        along = "rho" if "rho" in found else "p"
        # The reader has counted the missing cells.
        table = table[list(dict.fromkeys(found.values()))].dropna()
        if table.empty:
            raise ValueError("no row is complete")
        points = np.asarray(table[found[along]])
        outside = (points <= 0) if along == "rho" else (points < 0) | (points >= 1)
        if outside.any():
            allowed = "above 0" if along == "rho" else "from 0 to below 1, not in percent"
            raise ValueError(
                f"column {found[along]!r} must hold numbers {allowed}, got {points[outside][0]:g}"
            )
    weights = np.asarray(table[found["weights"]]) if "weights" in found else None
    return _Data(along, points, np.asarray(table[found["observed"]]), weights)


def _columns(present: list[str], named: dict[str, str]) -> dict[str, str]:
    """The column for each role: the one that an option names, or else one with a usual name."""
    from .._io.tables.cells import key
    from .._io.tables.columns import listing

    found = {}
    for role, usual in _USUAL_NAMES.items():
        if role not in named and {role, *named} >= {"rho", "p"}:
            continue  # The user has chosen the other of the two.
        keys = [key(name) for name in ([named[role]] if role in named else usual)]
        matches = [name for name in present if key(name) in keys]
        if role in named and not matches:
            raise ValueError(
                f"no column of numbers is {named[role]!r}; choose from {listing(present)}"
            )
        if len(matches) > 1:
            raise ValueError(f"{listing(matches)} could each be meant; choose with --{role} COLUMN")
        found |= {role: matches[0]} if matches else {}
    if "rho" in found and "p" in found:
        raise ValueError("there are columns for both rho and p; choose with --rho or --p COLUMN")
    if "observed" not in found or not ("rho" in found or "p" in found):
        raise ValueError(
            f"the table needs columns rho and payoff, or p and wealth, but has {listing(present)}; "
            f"name them with --rho COLUMN or --p COLUMN, and --observed COLUMN"
        )
    return found


def _report(fit: "Fit", saved: str | None) -> dict[str, Any]:
    names = ("converged", "parameters", "standard_errors", "unidentified", "loss", "start_losses")
    return {
        "version": 1,
        "success": fit.converged,
        **{name: getattr(fit, name) for name in names},
        "observations": fit.data.size,
        "steps": fit.history.size - 1,
        "out": saved,
    }


def _print(fit: "Fit", data: _Data, saved: str | None) -> None:
    import numpy as np

    kind = ("weighted " if data.weights is not None else "") + (
        "payoffs" if data.along == "rho" else "quantiles"
    )
    ending = "converged" if fit.converged else "did NOT converge"
    print(f"Fitted to {fit.data.size:,} {kind}: {ending} in {fit.history.size - 1} steps\n")
    rows: list[tuple[Any, ...]] = [("Parameter", "Estimate", "Standard error")]
    for name, values in fit.parameters.items():
        for entry, value in np.ndenumerate(values):
            error = np.asarray(fit.standard_errors[name])[entry]
            shown = (value, "too few rows" if np.isnan(error) else number(error, 2))
            label = ".".join([name, *map(str, entry)])
            rows.append((label, *(("not identified", "") if np.isinf(error) else shown)))
    print_table(rows)
    print(f"\nRoot mean square error {number(float(fit.loss) ** 0.5, 3)}")
    if saved is not None:
        print(f"Wrote {saved}")


def _draw(fit: "Fit", data: _Data, path: str) -> None:
    import numpy as np

    from .. import plot
    from .._solvers.solve import solve

    with pictures.figure(path, panels=2) as (curve, against):
        if data.along == "rho":
            least, most = data.points.min(), data.points.max()
            rho = np.linspace(
                (1 - _CURVE_MARGIN) * least, (1 + _CURVE_MARGIN) * most, _CURVE_POINTS
            )
            plot.payoff(solve(fit.problem), curve, label="Fitted", rho=rho)
        else:
            plot.quantile(solve(fit.problem), curve, label="Fitted")
        curve.plot(data.points, data.observed, ".", color="0.2", label="Observed")
        curve.legend()
        plot.fit(fit, ax=against)
