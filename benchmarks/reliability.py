"""How often the default solver fails, or succeeds falsely, on seeded random problems.

Run `python -m benchmarks.reliability`. Every problem has an optimum, and a budget at least 2% above
the least. Each success is judged by `benchmarks.optimality`.
"""

import argparse
import itertools
import math
import multiprocessing
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import robustq as rq
from robustq._solvers.solution import wealth_at_score

from .optimality import Claimed, errors, nodes_for
from .random_problems import STRUCTURES, draw, share_of_run

TOLERANCE = 1e-5
LEAST_MARGIN = 1.02
# The check's own quadrature errs at kinks, so a solution that fails is looked at on finer cells.
_CELLS = (512, 8192, 131_072)
_MOST_SHOWN = 12


class Verdict(NamedTuple):
    seed: int
    status: rq.Status
    errors: dict[str, float]

    @property
    def is_false(self) -> bool:
        return not all(error <= TOLERANCE for error in self.errors.values())


def feasible(structure: str, seed: int) -> rq.Problem | None:
    """The problem of this seed, its budget raised if need be; None if none would be enough."""
    problem = draw(structure, seed)
    needs_some = problem.constraints or isinstance(problem.utility, rq.Power)
    least = float(rq.minimum_budget(problem)) if needs_some else 0.0
    if least == np.inf:
        return None
    return problem if problem.x >= LEAST_MARGIN * least else problem.replace(x=LEAST_MARGIN * least)


def at_best_split(problem: rq.Problem) -> rq.Problem:
    """For one total Value-at-Risk beside atoms, the best of the ordinary problems that it allows.

    Each atom that the portfolio might cover gives one. Any other problem is returned as it is.
    """
    match problem.constraints, problem.claim:
        case (rq.ValueAtRisk(total=True) as limit,), rq.Empirical(values=values, weights=weights):
            values, chances = np.asarray(values), np.asarray(weights) / np.sum(weights)
        case _:
            return problem
    splits = ((float(limit.level) - chances[values < atom].sum(), atom) for atom in values)
    candidates = [
        problem.replace(constraints=[rq.ValueAtRisk(chance, float(limit.wealth) - atom)])
        for chance, atom in splits
        if chance >= 0
    ]
    worths = [rq.solve(each, throw=False).certainty_equivalent for each in candidates]
    return candidates[np.nanargmax(worths)]


def judge(problem: rq.Problem, seed: int) -> Verdict:
    solution = rq.solve(problem, throw=False)
    status, found = rq.Status(int(solution.status)), {}
    if status != rq.Status.SUCCESS:
        return Verdict(seed, status, found)
    plain: Any = jax.tree.map(np.asarray, at_best_split(problem))
    for cells in _CELLS:
        z, log_mass = nodes_for(plain, cells)
        claimed = Claimed(
            np.asarray(wealth_at_score(solution, z)),
            float(solution.log_multiplier),
            np.asarray(solution.shadow_prices),
            float(solution.certainty_equivalent),
        )
        found = errors(plain, z, log_mass, claimed)
        if not Verdict(seed, status, found).is_false:
            break
    return Verdict(seed, status, found)


def verdicts(structure: str, seeds: Iterable[int]) -> Iterator[Verdict]:
    for seed in seeds:
        if (problem := feasible(structure, seed)) is not None:
            yield judge(problem, seed)


def tally(structure: str, count: int) -> list[Verdict]:
    """The failures and false successes among the first `count` problems that have an optimum."""
    jax.config.update("jax_enable_x64", True)
    found = itertools.islice(verdicts(structure, itertools.count()), count)
    return [each for each in found if each.is_false or each.status != rq.Status.SUCCESS]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200_000, help="problems, over all structures")
    parser.add_argument("--only", type=int, nargs="+", help="the positions of structures to run")
    arguments = parser.parse_args()
    names = [STRUCTURES[position] for position in arguments.only or range(len(STRUCTURES))]
    counts = [math.ceil(arguments.count * share_of_run(name)) for name in names]
    failed = false = 0
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, count, faults in zip(names, counts, pool.map(tally, names, counts), strict=True):
            wrong = sum(each.is_false for each in faults)
            print(
                f"{STRUCTURES.index(name)}. {name}: {count:,} problems, "
                f"{len(faults) - wrong} failures, {wrong} false successes"
            )
            for each in faults[:_MOST_SHOWN]:
                beyond = [f"{k} {v:.0e}" for k, v in each.errors.items() if not v <= TOLERANCE]
                print(f"    seed {each.seed}: {each.status.name}", *beyond)
            sys.stdout.flush()
            failed, false = failed + len(faults) - wrong, false + wrong
    total = sum(counts)
    print(f"{total:,} problems: {1e4 * failed / total:.2f} failures in 10,000, {false} false")
    return int(false > 0 or failed > total / 1e4)


if __name__ == "__main__":
    sys.exit(main())
