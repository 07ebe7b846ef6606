"""Calibration: recovery from far-off starts, its speed, and the coverage of its intervals.

Run `python -m benchmarks.calibration`; the exit status is 1 if recovery or coverage falls short.
"""

import argparse
import sys
import time

import jax
import numpy as np
from scipy import stats
from tqdm import tqdm

import robustq as rq
from robustq._cli.output import print_table
from robustq._model import paths

from .cases import problem

CASES = ("paper_base", "paper_alpha_025")
FREE = ("alpha", "theta")
STARTS = ((0.95, 0.03), (0.0, 1.2), (1.0, 0.9), (0.6, 0.01), (0.02, 0.05))
RHO = np.linspace(0.5, 1.7, 60)
NOISE = 0.05
MAX_ERROR = 1e-6
# With 200 data sets, a true coverage of 95% falls outside this range about once in 600 runs.
LEAST_COVERAGE, MOST_COVERAGE = 0.9, 0.99


def payoffs(solution: rq.Solution) -> jax.Array:
    return solution.payoff(RHO)


def misses(fit: rq.Fit, truth: rq.Problem) -> np.ndarray:
    return np.abs([fit.parameters[name] - paths.get(truth, name) for name in FREE])


def recovery(truth: rq.Problem, turns: int) -> tuple[float, np.ndarray]:
    """The largest error over the starts, and each start's median warm time. They take turns."""
    data = payoffs(rq.solve(truth))
    errors, times = [], np.empty((turns, len(STARTS)))
    rq.calibrate(truth, payoffs, data, FREE)
    for turn, index in np.ndindex(times.shape):
        guess = truth.replace(**dict(zip(FREE, STARTS[index], strict=True)))
        start = time.perf_counter()
        fit = rq.calibrate(guess, payoffs, data, FREE)
        times[turn, index] = time.perf_counter() - start
        errors.append(misses(fit, truth).max())
    return max(errors), np.median(times, axis=0)


def coverage(truth: rq.Problem, count: int) -> np.ndarray:
    """For each parameter, the share of noisy data sets whose 95% interval holds the truth."""
    exact, start = np.asarray(payoffs(rq.solve(truth))), truth.replace(alpha=0.7, theta=0.5)
    width, covered = stats.t.ppf(0.975, RHO.size - len(FREE)), []
    for seed in tqdm(range(count), disable=None, leave=False):
        data = exact + np.random.default_rng(seed).normal(0, NOISE, RHO.size)
        fit = rq.calibrate(start, payoffs, data, FREE)
        errors = np.array([fit.standard_errors[name] for name in FREE])
        # An infinite interval would cover anything, so it counts as a miss.
        covered.append(fit.converged & np.isfinite(errors) & (misses(fit, truth) <= width * errors))
    return np.mean(covered, axis=0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 data sets, too few to judge by")
    quick = parser.parse_args().quick
    count, met = 10 if quick else 200, True
    jax.config.update("jax_enable_x64", True)
    for case in CASES:
        error, seconds = recovery(problem(case), turns=1 if quick else 5)
        shares = coverage(problem(case), count)
        met &= error <= MAX_ERROR
        met &= quick or all(LEAST_COVERAGE <= share <= MOST_COVERAGE for share in shares)
        print(f"\n{case}: α and θ from {RHO.size} payoffs")
        rows = [
            (f"Largest error from {len(STARTS)} far-off starts", f"{error:.1e}"),
            ("Median warm time, by start", f"{seconds.min():.2f} to {seconds.max():.2f} s"),
            *(
                (f"Coverage of {name}, {count} noisy data sets", f"{share:.1%}")
                for name, share in zip(FREE, shares, strict=True)
            ),
        ]
        print_table(rows)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
