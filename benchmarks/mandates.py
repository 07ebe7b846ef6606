"""The speed of `Leverage` against IPOPT, and of a total Value-at-Risk against a plain solve.

Run `python -m benchmarks.mandates`. All runs are warm and on one core. They take turns, and each
figure is a median.
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np

import robustq as rq
from robustq._cli.output import print_table

from .measuring import interleaved, median_seconds, prepare
from .peers import ipopt

_FILE = Path(__file__).parents[1] / "tests" / "data" / "insurer.json"
CASES = json.loads(_FILE.read_text())["cases"]
SOLVE = jax.jit(rq.solve)


def our_seconds(problem: rq.Problem) -> float:
    return median_seconds(lambda: SOLVE(problem).value, repeats=3)


def leverage_row(name: str, turns: int) -> list[str]:
    problem, value = rq.from_dict(CASES[name]["problem"]), CASES[name]["expected"]["value"]
    peer = ipopt(problem)
    clocks = {"ours": lambda: our_seconds(problem), "theirs": lambda: peer().seconds}
    ours, theirs = interleaved(clocks, turns).values()
    errors = (f"{abs(float(each.value) / value - 1):.0e}" for each in (SOLVE(problem), peer()))
    return [name, f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{theirs / ours:.0f}", *errors]


def value_at_risk_problems() -> dict[str, rq.Problem]:
    """The search is longest where the best split is inside its range."""
    gamma = rq.from_dict(CASES["total_var"]["problem"])
    inside = gamma.replace(level=0.2, wealth=80, theta=0.6)
    losses = np.random.default_rng(0).pareto(2, 2000)
    return {
        "gamma loss, split 0": gamma,
        "gamma loss, split inside": inside,
        "uniform loss, split at the level": inside.replace(claim=rq.Uniform(-40, 0)),
        "sample of 2,000": inside.replace(claim=rq.Empirical(-5 * losses), wealth=100),
    }


def value_at_risk_row(name: str, problem: rq.Problem, turns: int) -> list[str]:
    plain = problem.replace(constraints=())
    assert SOLVE(problem).shadow_prices[0] > 0
    clocks = {"total": lambda: our_seconds(problem), "plain": lambda: our_seconds(plain)}
    total, without = interleaved(clocks, turns).values()
    return [name, f"{1e3 * total:.3g}", f"{1e3 * without:.3g}", f"{total / without:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 turns, not 15")
    turns = 3 if parser.parse_args().quick else 15
    prepare(cores=1)
    print("Leverage against IPOPT on 1,024 cells")
    rows = [leverage_row(name, turns) for name in CASES if name.startswith("leverage")]
    print_table([["", "ms", "IPOPT ms", "ratio", "error in value", "IPOPT's"], *rows])
    print("\nA total Value-at-Risk against the same problem without it")
    rows = [value_at_risk_row(*case, turns) for case in value_at_risk_problems().items()]
    print_table([["", "ms", "plain ms", "ratio"], *rows])


if __name__ == "__main__":
    main()
