"""Six methods compared in time, memory and error, each over a range of resolutions.

Run `python -m benchmarks.solvers`. It prints a table and writes solvers.json and solvers.png.
"""

import argparse
import json
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr
from tqdm import tqdm

import robustq as rq
from robustq._cli.output import print_table
from robustq._io.atomic import replacing
from robustq._xla.cores import cores
from robustq.plot._style import COLOURS

from . import cases, peers, plain_methods
from .measuring import in_a_new_process, median_seconds, peak_bytes, prepare

Row = dict[str, Any]

BODY, TAILS = 2.0, 4.5  # The scores Φ⁻¹(p) to which each reaches.
SCORES = np.linspace(-TAILS, TAILS, 600)
REPEATS = 30  # Every method's warm time is the best of this many runs.
UNIFORM = tuple(name for name in cases.CASES if name.startswith("paper") and "normal" not in name)
# The cases in a group share one compilation.
GROUPS = (UNIFORM, ("paper_normal",), ("sample",))
SHOWN = ("paper_base", "paper_alpha_025", "sample")
LIBRARIES = ("robustq", "jax", "optax", "cvxpy", "clarabel", "casadi", "numpy")


class Result(NamedTuple):
    """Q at the scores `z`, which for a method on cells are their centres."""

    z: np.ndarray
    q: np.ndarray
    multiplier: float
    first_seconds: float
    warm_seconds: float


def problem(name: str) -> rq.Problem:
    if name != "sample":
        return cases.problem(name)
    values = np.random.default_rng(0).lognormal(1.5, 0.8, 50)
    return cases.problem("paper_alpha_025").replace(claim=rq.Empirical(values))


def _ours(solver: type) -> Callable[..., Result]:
    def measure(case: rq.Problem, **setting: float) -> Result:
        start = time.perf_counter()
        solution = rq.solve(case, solver(**setting))
        first, chosen = time.perf_counter() - start, solver(**setting)
        warm = median_seconds(lambda: _SOLVE(case, chosen).value, REPEATS)
        q = np.asarray(solution.quantile(ndtr(SCORES)))
        return Result(SCORES, q, float(solution.multiplier), first, warm)

    return measure


def _theirs(build: Callable[..., Callable[[], peers.Answer]]) -> Callable[..., Result]:
    def measure(case: rq.Problem, **setting: float) -> Result:
        start = time.perf_counter()
        run = build(case, **setting)
        run()
        first, answer = time.perf_counter() - start, peers.median_run(run, REPEATS)
        return Result(answer.cells.centres, answer.q, answer.multiplier, first, answer.seconds)

    return measure


_SOLVE = jax.jit(rq.solve)
_COUNTS = [{"count": count} for count in (256, 1024, 4096)]
METHODS: dict[str, tuple[Callable[..., Result], list[dict[str, float]]]] = {
    "ProjectedGradient": (_ours(rq.ProjectedGradient), [{"resolution": r} for r in (1, 2, 8)]),
    "Shooting": (_ours(rq.Shooting), [{"resolution": 0.125, "tolerance": 1e-6}, {"resolution": 1}]),
    "Euclidean, optax": (_theirs(plain_methods.euclidean), _COUNTS),
    "The paper's Euler scheme": (_theirs(plain_methods.euler), _COUNTS),
    **{label: (_theirs(build), _COUNTS) for label, build in peers.PEERS.items()},
}


def measure(method: str, setting: dict, group: tuple[str, ...]) -> tuple[list[Result | str], int]:
    """Each case's result or its failure, and the peak memory of the process."""
    results: list[Result | str] = []
    for name in group:
        try:
            results.append(METHODS[method][0](problem(name), **setting))
        except Exception as error:
            results.append(f"{type(error).__name__}: {error}")
    return results, peak_bytes()


def errors(method: str, name: str, result: Result) -> Row:
    """Relative errors. Our two solvers are judged by each other, so that none is its own judge."""
    fine = rq.ProjectedGradient(resolution=4, tolerance=1e-13)
    judge = rq.Shooting(tolerance=1e-13) if method == "ProjectedGradient" else fine
    case = problem(name)
    truth = _SOLVE(case, judge)
    # Padding to one length saves a compilation for each.
    q = np.asarray(truth.quantile(ndtr(np.resize(result.z, 4400))))[: result.z.size]
    error, depth = np.abs(result.q - q) / (q + float(case.x)), np.abs(result.z)
    # Beyond a method's last point, its Q is taken to stay level.
    ends = np.asarray(truth.quantile(ndtr(np.resize([-TAILS, TAILS], 4400))))[:2]
    beyond = np.abs(np.interp([-TAILS, TAILS], result.z, result.q) - ends) / (ends + float(case.x))
    return {
        "error_multiplier": abs(result.multiplier / float(truth.multiplier) - 1),
        "error_body": float(error[depth <= BODY].max()),
        "error_tails": float(np.r_[error[(depth > BODY) & (depth <= TAILS)], beyond].max()),
    }


def rows_of(method: str, setting: dict, group: tuple[str, ...]) -> list[Row]:
    """A row for each case, measured in a process of its own. A failure is a row too."""
    rows = [{"method": method, "setting": setting, "case": name} for name in group]
    try:
        results, peak = in_a_new_process(measure, method, setting, group)
    except Exception as error:
        results, peak = [f"{type(error).__name__}: {error}"] * len(group), 0
    solved = [result for result in results if isinstance(result, Result)]
    for row, result in zip(rows, results, strict=True):
        if isinstance(result, str) or not np.isfinite(result.q).all():
            row["failure"] = result if isinstance(result, str) else "the answer is not finite"
            continue
        row["compile_seconds"] = max(each.first_seconds - each.warm_seconds for each in solved)
        row |= {"warm_seconds": result.warm_seconds, "peak_bytes": peak}
        row |= errors(method, row["case"], result)
    return rows


def machine() -> Row:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": cores(),
        "device": jax.devices()[0].device_kind,
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version()} | {n: version(n) for n in LIBRARIES},
    }


def print_rows(rows: list[Row]) -> None:
    for name in dict.fromkeys(row["case"] for row in rows):
        table = [[name, "setting", "compile, s", "warm, ms", "peak, MB", "λ", "body", "tails"]]
        for row in (row for row in rows if row["case"] == name):
            cells = [row["method"], ", ".join(f"{k} {v:g}" for k, v in row["setting"].items())]
            if "failure" in row:
                cells[1] += f": failed, {row['failure']:.60}"
            else:
                cells += [f"{row['compile_seconds']:.1f}", f"{1e3 * row['warm_seconds']:.2f}"]
                cells += [f"{row['peak_bytes'] / 1e6:.0f}"]
                cells += [f"{row[f'error_{part}']:.0e}" for part in ("multiplier", "body", "tails")]
            table.append(cells)
        print_table(table, "<<")
        print()


def draw(rows: list[Row]) -> Figure:
    """Error against warm time, in the body and in the tails."""
    figure = Figure(figsize=(9.6, 6), layout="constrained")
    grid = figure.subplots(2, len(SHOWN), sharex=True, sharey=True)
    for part, line in zip(("body", "tails"), grid, strict=True):
        for name, ax in zip(SHOWN, line, strict=True):
            for method, colour, marker in zip(METHODS, COLOURS, "osv^Dx", strict=True):
                own = [r for r in rows if (r["method"], r["case"]) == (method, name)]
                own = [r for r in own if "failure" not in r]
                x, y = [1e3 * r["warm_seconds"] for r in own], [r[f"error_{part}"] for r in own]
                ax.plot(x, y, color=colour, marker=marker, markersize=5, label=method)
            ax.set(xscale="log", yscale="log")
            ax.grid(color="0.92")
        line[0].set_ylabel(f"Largest relative error in Q, {part}")
    for name, top, bottom in zip(SHOWN, *grid, strict=True):
        top.set_title("A sample of 50" if name == "sample" else name, fontsize="medium")
        bottom.set_xlabel("Warm time, ms")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="one setting, on uniform claims")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    prepare()
    jobs = [
        (method, setting, group)
        for method, (_, settings) in METHODS.items()
        for setting in settings[: 1 if args.quick else None]
        for group in GROUPS[: 1 if args.quick else None]
    ]
    rows = [row for job in tqdm(jobs, disable=None, leave=False) for row in rows_of(*job)]
    print_rows(rows)
    with replacing(args.out / "solvers.json") as path:
        path.write_text(json.dumps({"version": 1, "machine": machine(), "rows": rows}, indent=1))
    with replacing(args.out / "solvers.png") as path:
        draw(rows).savefig(path, format="png", dpi=110)


if __name__ == "__main__":
    main()
