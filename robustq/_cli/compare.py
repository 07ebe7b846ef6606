"""`robustq compare`: solve a problem by both methods and say whether they agree."""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

from . import options
from .output import number, print_json, print_table

if TYPE_CHECKING:
    import numpy as np

    from .._model.problem import Problem
    from .._solvers.solution import Solution

TOLERANCE = 1e-6

# Q is compared at evenly spaced scores, out to probabilities of 3e-6. An even number of them keeps
# clear of p = 1/2, and of other round places for a jump.
_FARTHEST_SCORE, _QUANTILES = 4.5, 600

_SCALARS = ("value", "certainty_equivalent", "multiplier", "log_multiplier", "cost", "residual")


class _Run(NamedTuple):
    solution: "Solution"
    first_seconds: float
    warm_seconds: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    parser.add_argument(
        "--tolerance",
        type=float,
        default=TOLERANCE,
        help="the largest relative difference that counts as agreement (default: %(default)g)",
    )


def run(args: argparse.Namespace) -> int:
    from .._solvers.solve import raise_for
    from .._solvers.status import Status

    if not 0 < args.tolerance < 1:
        raise ValueError(f"--tolerance must lie between 0 and 1, got {args.tolerance:g}")
    problem = options.read_problem(args)
    runs = _run_both(problem)
    first, second = (entry.solution for entry in runs.values())
    if int(first.status) == int(second.status):  # A failure of both is the problem's own.
        raise_for(Status(int(first.status)), problem)
    found = differences(first, second) if first.success and second.success else {}
    agree = bool(found) and all(size <= args.tolerance for size in found.values())
    if args.json:
        solvers = {name: _figures(entry) for name, entry in runs.items()}
        verdict = {"agree": agree, "tolerance": args.tolerance, "differences": found}
        print_json({"version": 1, **verdict, "solvers": solvers})
    else:
        _print_comparison(runs, found)
        print(f"\n{_verdict(runs, found, args.tolerance)}")
    return 0 if agree else 1


def differences(first: "Solution", second: "Solution") -> dict[str, float]:
    """How far apart two solutions of one problem are, each figure relative to its natural size."""
    import numpy as np

    def distance(one: Any, other: Any, size: Any) -> float:
        one, other = np.asarray(one), np.asarray(other)
        with np.errstate(all="ignore"):
            return float(np.max(np.where(one == other, 0, np.abs(one - other) / size)))

    wealth, x = _quantiles(first), float(first.problem.x)
    # A value can pass through zero, as that of log utility does; λx is then the size that counts.
    worth = float(first.multiplier) * x
    sizes = {
        "value": max(abs(float(first.value)), worth if math.isfinite(worth) else 0),
        "certainty_equivalent": max(abs(float(first.certainty_equivalent)), x),
    }
    return {
        **{key: distance(getattr(first, key), getattr(second, key), sizes[key]) for key in sizes},
        "multiplier": distance(first.log_multiplier, second.log_multiplier, 1),
        "quantile": distance(wealth, _quantiles(second), x + wealth),
    }


def _quantiles(solution: "Solution") -> "np.ndarray":
    import numpy as np

    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, _QUANTILES)
    return np.asarray(solution.quantile(np.array([statistics.NormalDist().cdf(z) for z in scores])))


def _run_both(problem: "Problem") -> dict[str, _Run]:
    """Solve by both methods. They compile side by side, and are then timed one after the other."""
    from .._solvers.shooting.scope import check_scope

    def first_solve(solve: Callable[["Problem"], "Solution"]) -> tuple["Solution", float]:
        solution, seconds = _timed(solve, problem)
        _quantiles(solution)  # So that this too is compiled while the other solver is.
        return solution, seconds

    check_scope(problem)  # A refusal should not wait for the default solver.
    solvers = {"ProjectedGradient": _by_projected_gradient, "Shooting": _by_shooting}
    with ThreadPoolExecutor(len(solvers)) as threads:
        firsts = list(threads.map(first_solve, solvers.values()))
    return {
        name: _Run(*first, statistics.median(_timed(solve, problem)[1] for _ in range(3)))
        for (name, solve), first in zip(solvers.items(), firsts, strict=True)
    }


def _by_projected_gradient(problem: "Problem") -> "Solution":
    from .._solvers.solve import solve

    return solve(problem, throw=False)


def _by_shooting(problem: "Problem") -> "Solution":
    from .._solvers.shooting import Shooting
    from .._solvers.solve import solve

    return solve(problem, Shooting(), throw=False)


def _timed(
    solve: Callable[["Problem"], "Solution"], problem: "Problem"
) -> tuple["Solution", float]:
    start = time.perf_counter()
    solution = solve(problem)
    solution.value.block_until_ready()
    return solution, time.perf_counter() - start


def _figures(entry: _Run) -> dict[str, Any]:
    names = ("success", "status", "message", *_SCALARS, "steps")
    times = {"first_seconds": entry.first_seconds, "warm_seconds": entry.warm_seconds}
    return {name: getattr(entry.solution, name) for name in names} | times


def _print_comparison(runs: dict[str, _Run], found: dict[str, float]) -> None:
    def row(label: str, cell: Callable[[_Run], str], key: str = "") -> tuple[str, ...]:
        return label, *map(cell, runs.values()), f"{found[key]:.1e}" if key in found else ""

    def scalar(key: str) -> tuple[str, ...]:
        label = key.replace("_", " ").capitalize()
        return row(label, lambda entry: number(getattr(entry.solution, key), 12), key)

    print_table(
        [
            ("", *runs, "Difference"),
            *map(scalar, ("certainty_equivalent", "value", "multiplier")),
            row("Quantile, at its worst", lambda _: "", "quantile"),
            row("Residual", lambda entry: f"{float(entry.solution.residual):.1e}"),
            row("Steps", lambda entry: str(entry.solution.steps)),
            row("First solve", lambda entry: f"{entry.first_seconds:.1f} s"),
            row("Warm solve", lambda entry: f"{1e3 * entry.warm_seconds:.2f} ms"),
        ]
    )


def _verdict(runs: dict[str, _Run], found: dict[str, float], tolerance: float) -> str:
    if not found:
        failed = {
            name: entry.solution for name, entry in runs.items() if not entry.solution.success
        }
        return "\n".join(f"{name} failed: {solution.message}." for name, solution in failed.items())
    apart = [key.replace("_", " ") for key, size in found.items() if not size <= tolerance]
    if apart:
        return f"The solvers disagree by more than {tolerance:g} in: {', '.join(apart)}."
    return f"The solvers agree to {tolerance:g}."
