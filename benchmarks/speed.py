"""The speed of a warm solve: against the peers, with gradients, constraints and large samples.

Run `python -m benchmarks.speed`, on Linux. Everything runs on the same one core, the things that
are compared take turns, and every time is a median.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import robustq as rq
from robustq._cli.output import print_table

from .cases import errors, problem
from .measuring import interleaved, median_seconds, prepare
from .peers import PEERS

SOLVE = jax.jit(rq.solve)
GRADIENT = jax.jit(jax.grad(lambda case: rq.solve(case).value))
REFERENCE = Path(__file__).parents[2] / "shared" / "reference"
# A turn of ours is the median of so many solves, which together last less than one of a peer's.
SOLVES_PER_TURN = 15


def clock(run: Callable[[], Any], solves: int = SOLVES_PER_TURN) -> Callable[[], float]:
    return lambda: median_seconds(run, solves)


def solving(case: rq.Problem, solves: int = SOLVES_PER_TURN) -> Callable[[], float]:
    assert SOLVE(case).success
    return clock(lambda: SOLVE(case).value, solves)


def against_peers(name: str, turns: int) -> None:
    case = problem(name, REFERENCE)
    runs = {label: build(case) for label, build in PEERS.items()}
    clocks = {label: lambda run=run: run().seconds for label, run in runs.items()}
    times = interleaved({"robustq": solving(case), **clocks}, turns)
    answers = {"robustq": SOLVE(case)} | {label: run() for label, run in runs.items()}
    rows = [[name, "ms", "× robustq", "error in λ", "in value", "in Q"]]
    for label, seconds in times.items():
        found = (f"{error:.0e}" for error in errors(name, answers[label]).values())
        rows.append([label, f"{1e3 * seconds:.3g}", f"{seconds / times['robustq']:.3g}", *found])
    print_table(rows)
    print(flush=True)


def ways_of_calling(turns: int) -> None:
    case = problem("paper_alpha_025")
    in_alpha = jax.jit(lambda case, alpha: rq.solve(case.replace(alpha=alpha)))
    times = interleaved(
        {
            "solve": solving(case),
            "gradient": clock(lambda: GRADIENT(case).x),
            "with jit": clock(lambda: in_alpha(case, 0.3).value),
            "without": clock(lambda: rq.solve(case.replace(alpha=0.3)).value),
        },
        turns,
    )
    print(f"gradient in every parameter / solve: {times['gradient'] / times['solve']:.2f}")
    ratio, eager = times["without"] / times["with jit"], 1e3 * times["without"]
    print(f"solve(problem.replace(...)) without jit / with: {ratio:.2f} ({eager:.2f} ms)")


def with_constraints(turns: int) -> None:
    for name in ("var", "floor_cap_var", "es", "es_high_theta"):
        case = problem(name)
        clocks = {"with": solving(case), "without": solving(case.replace(constraints=()))}
        times = interleaved(clocks, turns)
        print(f"{name} / the same without constraints: {times['with'] / times['without']:.1f}")


def with_samples(size: int, turns: int) -> None:
    base, random = problem("paper_alpha_025"), np.random.default_rng(0)
    cases = {
        name: base.replace(claim=rq.Empirical(-random.pareto(2, count)))
        for name, count in (("small", size), ("large", 10 * size))
    }
    times = interleaved({name: solving(case, 1) for name, case in cases.items()}, turns)
    small, large = (working_bytes(case) for case in cases.values())
    print(f"a sample of {size:,}: {times['small']:.2f} s, {small / 1e6:.0f} MB")
    ratio = times["large"] / times["small"]
    print(f"ten times that: {ratio:.1f} × the time, {large / small:.1f} × the memory")


def working_bytes(case: rq.Problem) -> int:
    memory = SOLVE.lower(case).compile().memory_analysis()
    assert memory is not None
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the peers, and fewer turns")
    quick = parser.parse_args().quick
    turns = 7 if quick else 21
    prepare(cores=1)
    for name in ("paper_base", "paper_alpha_025"):
        against_peers(name, turns)
    if (REFERENCE.parent / "data" / "danish.csv").exists():
        against_peers("danish_fire", turns // 2)
    else:
        print("danish_fire is left out, as its data is not distributed with the project\n")
    ways_of_calling(turns)
    if not quick:
        with_constraints(turns)
        with_samples(100_000, turns=1)


if __name__ == "__main__":
    main()
