"""What a `Correlation` costs: against the paper's model, and as the claim grows.

Run `python -m benchmarks.correlation`. The year of Danish fires needs `--danish FILE`.
"""

import argparse
import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import robustq as rq

from .measuring import in_a_new_process, peak_bytes, prepare, seconds

REPEATS = 15
RANGES = ((0.5, 0.0), (0.5, -1.0), (0.999, -0.999))


def insurer(claim: rq.AbstractDistribution, x: float = 100, gamma: float = 0.02) -> rq.Problem:
    utility = rq.WeightedExponential([1, 1], [gamma / 4, gamma])
    return rq.Problem(utility, claim, rq.BlackScholes(0.03, 0.32, 1), 0.3, x)


def sample(size: int) -> rq.Empirical:
    return rq.Empirical(-np.random.default_rng(0).lognormal(1, 1, size))


def year(severity: rq.AbstractDistribution, count: float) -> rq.Problem:
    total = rq.Compound(rq.Net(severity, retention=50), count)
    return insurer(rq.Loss(total), x=5 * count, gamma=0.006)


def medians(runs: list[Callable[[], Any]]) -> list[float]:
    """The median time of each, taken in turns, after one round that is not counted."""
    rounds = [[seconds(run) for run in runs] for _ in range(REPEATS + 1)][1:]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def against_the_paper(name: str, problem: rq.Problem) -> None:
    problems = [problem, *(problem.replace(dependence=rq.Correlation(*ends)) for ends in RANGES)]
    paper, *others = medians([lambda each=each: rq.solve(each).value for each in problems])
    ratios = "".join(f"{time / paper:>16.1f}" for time in others)
    print(f"{name:<20}{1e3 * paper:>10.2f}{ratios}", flush=True)


def time_and_memory(kind: str, size: int) -> tuple[float, int]:
    problem = insurer(sample(size)) if kind == "sample" else year(rq.LogNormal(1, 1), size)
    problem = problem.replace(dependence=rq.Correlation(*RANGES[0]))
    return medians([lambda: rq.solve(problem).value])[0], peak_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--danish", help="the Danish fire losses, in the column 'dat' of this file")
    danish = parser.parse_args().danish
    prepare()
    problems = {
        "uniform": insurer(rq.Uniform(-20, 0)),
        "gamma loss": insurer(rq.Loss(rq.Gamma(4, 5))),
        "stop-loss": insurer(rq.Loss(rq.Net(rq.Lomax(1.8, 10), retention=60))),
        **{f"sample of {size}": insurer(sample(size)) for size in (3, 40, 200, 2000)},
    }
    if danish:
        problems["Danish year"] = year(rq.Empirical(rq.read_column(danish, "dat")), 197)
    print(f"On {jax.default_backend()}: a warm solve, and correlated ones as multiples of it")
    print(f"{'claim':<20}{'paper, ms':>10}", *(f"{ends!s:>15}" for ends in RANGES))
    for name, problem in problems.items():
        against_the_paper(name, problem)

    print("\nTen times the size, each in a process of its own")
    for kind, size in (("sample", 10_000), ("count", 100)):
        small, large = (in_a_new_process(time_and_memory, kind, n) for n in (size, 10 * size))
        print(
            f"{kind} from {size:,}: {large[0] / small[0]:.1f} times the time "
            f"({1e3 * small[0]:.0f} ms), {large[1] / small[1]:.1f} times the memory"
        )


if __name__ == "__main__":
    main()
