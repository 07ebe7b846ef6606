"""The speed of a default solve: against the peers, with gradients, constraints and large samples.

Run `python -m benchmarks.speed`. Every warm time is the median of repeated runs, the peers' too.
"""

import argparse
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np

import robustq as rq
from robustq._cli.output import print_table

from .cases import errors, problem
from .measuring import in_a_new_process, median_seconds, prepare, seconds
from .peers import PEERS, median_run

SOLVE = jax.jit(rq.solve)
GRADIENT = jax.jit(jax.grad(lambda case: rq.solve(case).value))


def row(label: str, seconds: float, found: dict[str, float]) -> list[str]:
    return [label, f"{1e3 * seconds:.3g}", *(f"{error:.0e}" for error in found.values())]


def warm(case: rq.Problem, repeats: int) -> float:
    assert SOLVE(case).success
    return median_seconds(lambda: SOLVE(case).value, repeats)


def first_solve(name: str) -> float:
    case, solve = problem(name), rq.solve
    return seconds(lambda: solve(case).value)


def against_peers(name: str, repeats: int) -> None:
    case = problem(name)
    ours = warm(case, repeats)
    rows, times = [row("robustq", ours, errors(name, SOLVE(case)))], []
    for label, build in PEERS.items():
        answer = median_run(build(case), max(repeats // 100, 1))
        rows.append(row(label, answer.seconds, errors(name, answer)))
        times.append(answer.seconds)
    print_table([[name, "ms", "error in λ", "in value", "in Q"], *rows])
    gradient = median_seconds(lambda: GRADIENT(case).x, repeats)
    print(f"faster peer / warm solve: {min(times) / ours:.0f} (target ≥ 100)")
    print(f"gradient in every parameter / warm solve: {gradient / ours:.2f} (target ≤ 3)")
    firsts = sorted(in_a_new_process(first_solve, name) for _ in range(3))
    print("first solve, three times: {:.1f}, {:.1f}, {:.1f} s (target ≤ 5)\n".format(*firsts))


def with_constraints(repeats: int) -> None:
    for name in ("var", "floor_cap_var", "hu_liu_exponential_floor", "es", "es_high_theta"):
        case, target = problem(name), 10 if name.startswith("es") else 3
        ratio = warm(case, repeats) / warm(case.replace(constraints=()), repeats)
        print(f"{name} / the same without constraints: {ratio:.1f} (target ≤ {target})")


def with_a_sample(size: int) -> tuple[float, float]:
    """Warm seconds, and the bytes that the compiled solve works in."""
    losses = np.random.default_rng(0).pareto(2, size)
    case = problem("paper_alpha_025").replace(claim=rq.Empirical(-losses))
    memory = SOLVE.lower(case).compile().memory_analysis()
    assert memory is not None
    return warm(case, 3), memory.temp_size_in_bytes + memory.output_size_in_bytes


def command_line() -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "robustq", "solve"]
        settings = os.environ | {"ROBUSTQ_CACHE_DIR": cache}
        return [seconds(lambda: subprocess.check_output(command, env=settings)) for _ in range(2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer repeats and smaller samples")
    quick = parser.parse_args().quick
    repeats, size = (100, 30_000) if quick else (2000, 100_000)
    prepare()
    for name in ("paper_base", "paper_alpha_025"):
        against_peers(name, repeats)
    with_constraints(repeats)
    (small, little), (large, much) = with_a_sample(size), with_a_sample(10 * size)
    print(f"\na sample of {size:,}: {small:.2f} s (target ≤ 1), {little / 1e6:.0f} MB")
    print(f"ten times that: {large / small:.1f} × time, {much / little:.1f} × memory (target ≤ 15)")
    print("robustq solve: first run {:.1f} s, second {:.1f} s (target ≤ 3)".format(*command_line()))


if __name__ == "__main__":
    main()
