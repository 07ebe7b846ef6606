"""How often the default solver fails, or succeeds falsely, on seeded random problems.

Run `python -m benchmarks.reliability`. Every problem has an optimum, and a budget at least 2% above
the least. Each success is judged by `benchmarks.optimality`.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import robustq as rq
from robustq._solvers.solution import wealth_at_score

from .optimality import Claimed, errors, nodes_for
from .random_problems import STRUCTURES, draw

TOLERANCE = 1e-5
LEAST_MARGIN = 1.02
# The check's own quadrature errs at kinks, so a solution that fails is looked at on finer cells.
_CELLS = (1024, 8192, 131_072)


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


def judge(problem: rq.Problem, seed: int) -> Verdict:
    solution = rq.solve(problem, throw=False)
    status, found = rq.Status(int(solution.status)), {}
    plain: Any = jax.tree.map(np.asarray, problem)
    for cells in _CELLS if status == rq.Status.SUCCESS else ():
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


def verdicts(structure: str, seeds: Sequence[int]) -> Iterator[Verdict]:
    for seed in seeds:
        if (problem := feasible(structure, seed)) is not None:
            yield judge(problem, seed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200_000, help="problems, over all structures")
    parser.add_argument("--only", type=int, nargs="+", help="the positions of structures to run")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(-(-arguments.count // len(STRUCTURES)))
    solved = failed = false = 0
    for position in arguments.only or range(len(STRUCTURES)):
        found = list(verdicts(STRUCTURES[position], seeds))
        failures = [each for each in found if each.status != rq.Status.SUCCESS]
        wrong = [each for each in found if each.is_false]
        print(
            f"{position}. {STRUCTURES[position]}: {len(found):,} problems, "
            f"{len(failures)} failures, {len(wrong)} false successes",
            flush=True,
        )
        for each in [*failures[:8], *wrong[:8]]:
            beyond = [f"{k} {v:.0e}" for k, v in each.errors.items() if not v <= TOLERANCE]
            print(f"    seed {each.seed}: {each.status.name}", *beyond, flush=True)
        solved, failed, false = solved + len(found), failed + len(failures), false + len(wrong)
    print(f"{solved:,} problems: {1e4 * failed / solved:.2f} failures in 10,000, {false} false")
    return int(false > 0 or failed > solved / 1e4)


if __name__ == "__main__":
    sys.exit(main())
