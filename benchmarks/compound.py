"""The accuracy of `Compound`, and how its time and memory grow with the sample and the count.

Run `python -m benchmarks.compound`. With `--danish FILE`, for the Danish fire losses in a column
`dat`, it also times a whole solve on a year of them, the building of the law included.
"""

import argparse
import json
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize, special, stats

import robustq as rq

from .measuring import prepare, seconds

COUNTS = (0.01, 1, 100, 10_000, 100_000)
LENGTHS = (2_000, 20_000, 200_000)
SCORES = np.array([-12.0, -6, -2, 0.5, 2, 6, 12])
SHAPE = 2

build = jax.jit(lambda law: law.prepared())


def exact_quantile(count: float, z: float) -> float:
    """Of a Poisson sum of gamma amounts: given their number, the sum is gamma too."""
    reach = 20 * np.sqrt(count) + 200
    n = np.arange(max(int(count - reach), 1), count + reach)
    weights, chance = stats.poisson.pmf(n, count), special.ndtr(-abs(z))

    def rising(x: float) -> float:
        if z > 0:
            return chance - weights @ special.gammaincc(SHAPE * n, x)
        return np.exp(-count) + weights @ special.gammainc(SHAPE * n, x) - chance

    return 0 if rising(0) >= 0 else optimize.brentq(rising, 0, 2 * SHAPE * n[-1], rtol=1e-12)


def premium(table: Any, gamma: float) -> float:
    """log E exp(gamma S) / gamma, by Gauss's rule on each piece; the atom at 0 is a wide one."""
    edges, starts, slopes = (np.asarray(a) for a in (table.edges, table.starts, table.slopes))
    nodes, weights = np.polynomial.legendre.leggauss(100)
    half_widths = np.diff(edges)[:, None] / 2
    along = half_widths * (nodes + 1)
    values = starts[:, None] + slopes[:, None] * along
    masses = half_widths * weights * stats.norm.pdf(edges[:-1, None] + along)
    shift = gamma * np.sum(masses * values)
    return (shift + np.log(np.sum(masses * np.exp(gamma * values - shift)))) / gamma


def print_accuracy() -> None:
    print("Poisson sums of Gamma(2, 1); quantiles from z = -12 to 12, in standard deviations")
    print(f"{'count':>8} {'quantile error':>15} {'premium error':>14}")
    for count in COUNTS:
        table = build(rq.Compound(rq.Gamma(SHAPE, 1), count))
        deviation = np.sqrt(count * SHAPE * (SHAPE + 1))
        wanted = np.array([exact_quantile(count, z) for z in SCORES])
        error = np.max(np.abs(table.at_score(jax.numpy.asarray(SCORES)) - wanted)) / deviation
        gamma = min(0.5, 6 / deviation)
        exact = count * ((1 - gamma) ** -SHAPE - 1) / gamma
        print(f"{count:8g} {error:15.0e} {abs(premium(table, gamma) / exact - 1):14.0e}")


def medians(runs: list[Callable[[], Any]], rounds: int = 15) -> list[float]:
    """Each run's median seconds, taken in turn, after a round that compiles."""
    times = [[seconds(run) for run in runs] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def print_growth() -> None:
    sizes = [(length, 100) for length in LENGTHS] + [(LENGTHS[0], count) for count in COUNTS]
    losses = 1 + stats.lomax(1.3).rvs(max(LENGTHS), random_state=0)
    laws = [rq.Compound(rq.Net(rq.Empirical(losses[:n]), 50), count) for n, count in sizes]
    print(f"\nBuilding the law\n{'sample':>8} {'count':>8} {'ms':>8} {'MB':>8}")
    times = medians([partial(build, law) for law in laws])
    for (length, count), law, time in zip(sizes, laws, times, strict=True):
        memory = build.lower(law).compile().memory_analysis().temp_size_in_bytes
        print(f"{length:8} {count:8g} {1e3 * time:8.1f} {memory / 1e6:8.1f}")


def print_danish_year(file: Path) -> None:
    cases = json.loads((Path(__file__).parents[1] / "tests" / "data" / "insurer.json").read_text())
    case = cases["cases"]["danish_year"]
    case["problem"]["claim"]["amount"]["severity"]["gross"]["file"] = str(file.resolve())
    problem, losses = rq.from_dict(case["problem"]), rq.read_column(file, "dat")

    def solve() -> Any:
        year = rq.Compound(rq.Net(rq.Empirical(losses), retention=50), count=197)
        return rq.solve(problem.replace(claim=rq.Loss(year))).value

    error = abs(solve() / case["expected"]["value"] - 1)
    print(f"\ndanish_year: {1e3 * medians([solve])[0]:.0f} ms, value off by {error:.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--danish", type=Path, help="the CSV file of the Danish fire losses")
    danish = parser.parse_args().danish
    prepare()
    print_accuracy()
    print_growth()
    if danish is not None:
        print_danish_year(danish)


if __name__ == "__main__":
    main()
