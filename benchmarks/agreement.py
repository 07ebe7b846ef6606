"""Shooting: its speed, its errors, and its agreement with ProjectedGradient on random problems.

Run `python -m benchmarks.agreement`; the exit status is 1 if the solvers disagree on any problem.
"""

import argparse
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr
from tqdm import tqdm

import robustq as rq
from robustq._cli.compare import TOLERANCE, differences
from robustq._cli.output import print_table

from . import cases
from .measuring import prepare, seconds


def _log_uniform(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _market(rng: Generator) -> rq.BlackScholes:
    return rq.BlackScholes(
        rng.uniform(-0.01, 0.06), _log_uniform(rng, 0.03, 0.7), _log_uniform(rng, 0.25, 20)
    )


def _exponentials(rng: Generator, unit: float, terms: int) -> rq.WeightedExponential:
    return rq.WeightedExponential(
        _log_uniform(rng, 0.1, 10, terms), _log_uniform(rng, 0.05, 4, terms) / unit
    )


def _atoms(rng: Generator, unit: float, size: int) -> rq.Empirical:
    """Up to `size` atoms: weightless ones pad the rest, so that one compilation serves all."""
    weights = _log_uniform(rng, 0.02, 1, size) * (
        np.arange(size) < _log_uniform(rng, 1.5, 1.5 * size)
    )
    return rq.Empirical(unit * rng.choice([-1, 1]) * rng.lognormal(-0.5, 0.8, size), weights)


def _problem(rng: Generator, utility: Any, claim: Any, market: Any, unit: float) -> rq.Problem:
    alpha = rng.choice([0, 1, rng.uniform()], p=[0.15, 0.1, 0.75])
    return rq.Problem(utility, claim, market, alpha, unit * _log_uniform(rng, 0.03, 6))


def _constrained(rng: Generator, problem: rq.Problem, least: float = 0) -> rq.Problem:
    """Add a floor, two limits on Value-at-Risk and a cap, and what they cost to the budget."""
    x = float(problem.x)
    wealth = least + x * rng.uniform(-0.5, [1, 2, 2])
    constraints = (
        rq.Floor(wealth[0]),
        rq.ValueAtRisk(rng.uniform(0.01, 0.3), wealth[1]),
        rq.ValueAtRisk(rng.uniform(0.1, 0.9), wealth[2]),
        rq.Cap(max(least, *wealth) + x * _log_uniform(rng, 0.5, 30)),
    )
    problem = problem.replace(constraints=constraints)
    return problem.replace(x=float(rq.minimum_budget(problem)) + x * _log_uniform(rng, 0.02, 1))


def uniform(rng: Generator) -> rq.Problem:
    unit = _log_uniform(rng, 0.01, 1e4)
    low = unit * rng.uniform(-2, 1)
    claim = rq.Uniform(low, low + unit * _log_uniform(rng, 0.2, 10))
    return _problem(rng, _exponentials(rng, unit, 2), claim, _market(rng), unit)


def truncated_normal(rng: Generator) -> rq.Problem:
    mean, std = rng.uniform(-1, 2), _log_uniform(rng, 0.1, 2)
    low, high = mean + std * rng.uniform([-4, 0.5], [0, 4])
    claim = rq.TruncatedNormal(mean, std, low, high)
    return _problem(rng, _exponentials(rng, 1, 2), claim, _market(rng), 1)


def atoms(rng: Generator) -> rq.Problem:
    return _problem(rng, _exponentials(rng, 1, 3), _atoms(rng, 1, 50), _market(rng), 1)


def power_constrained(rng: Generator) -> rq.Problem:
    low = rng.uniform(-1, 1)
    claim = rq.Uniform(low, low + _log_uniform(rng, 0.2, 5))
    utility = rq.Power(rng.choice([1, _log_uniform(rng, 0.5, 8)], p=[0.2, 0.8]))
    return _constrained(rng, _problem(rng, utility, claim, _market(rng), 1), max(-low, 0))


def kernel_constrained(rng: Generator) -> rq.Problem:
    probabilities = np.r_[0, np.sort(rng.uniform(size=4)), 1]
    market = rq.Kernel(rq.Tabulated(probabilities, np.sort(_log_uniform(rng, 0.2, 3, 6))))
    return _constrained(rng, _problem(rng, _exponentials(rng, 1, 2), _atoms(rng, 1, 6), market, 1))


def net_loss(rng: Generator) -> rq.Problem:
    gross = rq.Lomax(_log_uniform(rng, 0.8, 4), _log_uniform(rng, 0.2, 3))
    claim = rq.Loss(rq.Net(gross, retention=_log_uniform(rng, 0.5, 6)))
    return _problem(rng, _exponentials(rng, 1, 2), claim, _market(rng), 1)


def correlated(rng: Generator) -> rq.Problem:
    best, worst = np.sort(np.tanh(rng.normal(0, 1.5, 2)))
    return uniform(rng).replace(dependence=rq.Correlation(worst, best))


FAMILIES = (
    uniform,
    truncated_normal,
    atoms,
    power_constrained,
    kernel_constrained,
    net_loss,
    correlated,
)


class Verdict(NamedTuple):
    """How the solvers compare on one problem; `cause` is empty if they agree."""

    difference: float
    has_flat: bool
    cause: str


def has_flat_above_zero(solution: rq.Solution) -> bool:
    """Whether Q is constant somewhere at a level that is neither zero nor a constraint's."""
    wealth = np.asarray(solution.quantile(ndtr(np.linspace(-3, 3, 600))))
    bounds = [0, *(float(c.wealth) for c in solution.problem.constraints)]  # pyright: ignore
    return bool(np.any((wealth[1:] == wealth[:-1]) & ~np.isin(wealth[1:], bounds)))


def check(family: Callable[[Generator], rq.Problem], seed: int) -> Verdict:
    """Solve the problem that `family` draws from `seed` by both methods."""
    problem = family(np.random.default_rng(seed))
    first, second = rq.solve(problem, throw=False), rq.solve(problem, rq.Shooting(), throw=False)
    if not (first.success and second.success):
        statuses = (rq.Status(int(solution.status)).name for solution in (first, second))
        return Verdict(np.inf, False, "ProjectedGradient {}, Shooting {}".format(*statuses))
    found = differences(first, second)
    apart = [f"{key} {size:.1e}" for key, size in found.items() if not size <= TOLERANCE]
    return Verdict(max(found.values()), has_flat_above_zero(second), ", ".join(apart))


def _seconds(problem: rq.Problem) -> float:
    return seconds(lambda: rq.solve(problem, rq.Shooting()).value)


def print_speed() -> None:
    """Time the paper's cases. One that shares an earlier one's structure is not compiled again."""
    rows = [("Shooting", "first (s)", "warm (ms)")]
    for name in cases.CASES:
        if name.startswith("paper"):
            problem = cases.problem(name)
            first, warm = _seconds(problem), statistics.median(_seconds(problem) for _ in range(9))
            rows.append((name, f"{first:.2f}", f"{warm * 1e3:.1f}"))
    print_table(rows)


def reference_errors(name: str) -> dict[str, float]:
    """Shooting's relative errors on a reference case."""
    return cases.errors(name, rq.solve(cases.problem(name), rq.Shooting()))


def print_references() -> bool:
    """Check every reference case that shooting takes; True if all are within the tolerance."""
    largest = {}
    for name, case in cases.CASES.items():
        if "file" not in case["problem"]["claim"]:
            try:
                largest[name] = max(reference_errors(name).values())
            except ValueError as refusal:
                print(f"{name}: {refusal}")
    worst = max(largest, key=largest.__getitem__)
    print(f"{len(largest)} reference cases: largest error {largest[worst]:.1e}, in {worst}")
    return largest[worst] <= TOLERANCE


def print_agreement(seeds: range) -> bool:
    """Compare the solvers on each seed, the families taking turns; True if they always agree."""
    jobs = [(FAMILIES[seed % len(FAMILIES)], seed) for seed in seeds]
    verdicts = {job: check(*job) for job in tqdm(jobs, leave=False, disable=None)}
    rows: list[tuple] = [("Family", "problems", "with a flat", "largest difference", "disagree")]
    for label in [*(family.__name__ for family in FAMILIES), "all"]:
        group = [verdict for job, verdict in verdicts.items() if label in (job[0].__name__, "all")]
        flats, apart = sum(v.has_flat for v in group), sum(bool(v.cause) for v in group)
        largest = max((v.difference for v in group), default=0)
        rows.append((label, len(group), flats, f"{largest:.1e}", apart))
    print_table(rows)
    for (family, seed), verdict in verdicts.items():
        if verdict.cause:
            print(f"  {family.__name__}, seed {seed}: {verdict.cause}")
    return not any(verdict.cause for verdict in verdicts.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=500, help="how many problems to draw")
    parser.add_argument("--seed", type=int, default=0, help="the first problem's seed")
    args = parser.parse_args()
    prepare()
    print_speed()
    print()
    met = [print_references(), print_agreement(range(args.seed, args.seed + args.problems))]
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(main())
