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


def payoffs(solution: rq.Solution) -> jax.Array:
    return solution.payoff(RHO)


def misses(fit: rq.Fit, truth: rq.Problem) -> np.ndarray:
    return np.abs([fit.parameters[name] - paths.get(truth, name) for name in FREE])


def recovery(truth: rq.Problem) -> tuple[float, float]:
    """The largest error and the longest warm time, over the starts."""
    data, errors, times = payoffs(rq.solve(truth)), [], []
    rq.calibrate(truth, payoffs, data, FREE)
    for alpha, theta in STARTS:
        start = time.perf_counter()
        fit = rq.calibrate(truth.replace(alpha=alpha, theta=theta), payoffs, data, FREE)
        times.append(time.perf_counter() - start)
        errors.append(misses(fit, truth).max())
    return max(errors), max(times)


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
        error, seconds = recovery(problem(case))
        shares = coverage(problem(case), count)
        met &= error <= 1e-6 and (quick or all(0.9 <= share <= 0.99 for share in shares))
        print(f"\n{case}: α and θ from {RHO.size} payoffs")
        rows = [
            (f"Largest error from {len(STARTS)} far-off starts", f"{error:.1e}", "≤ 1e-6"),
            ("Longest warm time", f"{seconds:.2f} s", "≤ 1 s"),
            *(
                (f"Coverage of {name}, {count} noisy data sets", f"{share:.1%}", "90 to 99%")
                for name, share in zip(FREE, shares, strict=True)
            ),
        ]
        print_table([("", "Measured", "Target"), *rows])
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
