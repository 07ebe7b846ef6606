"""Agreement with IPOPT on seeded random constrained problems.

Run `python -m benchmarks.constrained`. It draws one set of problems with constraints on the
portfolio's law, and one with an insurer's mandates: `Leverage`, `total=True` and `long_only`.
IPOPT's step function has an error of its own, of the order of its cells' width squared, which is
what the tolerances allow for.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

import robustq as rq
from robustq._solvers.splits.optimum import problem_at_split

from .cases import P
from .peers import ipopt

TOLERANCES = {"multiplier": 1e-4, "value": 1e-5, "quantile": 1e-3, "gain at another split": 1e-5}
KINDS, MANDATES = 4, 5
# Added to a probability, so that the quantile there is the right-continuous one.
_PAST_A_TIE = 1e-13


def draw(seed: int) -> rq.Problem:
    """A feasible problem; `seed % KINDS` decides the kinds of utility and constraint."""
    uniform = np.random.default_rng(seed).uniform
    x, low = uniform(5, 20), uniform(-3, 3)
    risk = rq.ValueAtRisk(uniform(0.02, 0.3), x * uniform(0.5, 1))
    shortfall = rq.ExpectedShortfall(uniform(0.02, 0.3), x * uniform(0.3, 0.8))
    constraints = [
        [shortfall],
        [rq.Floor(x * uniform(0, 0.5)), rq.Cap(x * uniform(1.4, 3)), risk],
        [rq.Floor(rq.Uniform(x * uniform(0.3, 0.5), x * uniform(0.6, 1.2))), risk],
        [shortfall, rq.ExpectedShortfall(uniform(0.3, 0.7), x * uniform(0.6, 0.9)), rq.Cap(3 * x)],
    ][seed % KINDS]
    exponential = rq.WeightedExponential(uniform(200, 1000, 2), uniform(0.01, 0.15, 2))
    power = seed % KINDS == 2
    problem = rq.Problem(
        rq.Power(uniform(0.7, 2)) if power else exponential,
        rq.Uniform(abs(low) if power else low, 3 + uniform(0, 20)),
        rq.BlackScholes(uniform(0, 0.04), uniform(0.1, 0.5), uniform(0.5, 2)),
        uniform(0, 1),
        x,
        constraints,
    )
    return problem.replace(x=max(x, 1.02 * float(rq.minimum_budget(problem))))


def draw_mandate(seed: int) -> rq.Problem:
    """A feasible problem; `seed % MANDATES` decides the kinds of claim, market and constraint."""
    random = np.random.default_rng(seed)
    uniform, kind = random.uniform, seed % MANDATES
    x, worst_loss = uniform(50, 150), uniform(5, 50)
    claim = rq.Uniform(-worst_loss, uniform(-3, 3))
    if kind in (1, 4):
        claim = rq.Empirical(
            -worst_loss * np.linspace(0, 1, 5) ** 2, 0.3 ** (np.arange(5) + uniform(0, 1, 5))
        )
    sigma = np.diag(uniform(0.15, 0.3, 3)) + np.tril(uniform(0, 0.15, (3, 3)), -1)
    b = np.r_[uniform(0.06, 0.14), uniform(-0.02, 0.1, 2)]
    market = rq.MultiAsset(
        uniform(0, 0.03), b, sigma, uniform(0.5, 3), long_only=kind not in (0, 4)
    )

    def total(
        constraint: type, level: float, share: float
    ) -> rq.ValueAtRisk | rq.ExpectedShortfall:
        return constraint(level, share * x + float(claim.quantile(level / 2)), total=True)

    leverage = rq.Leverage(uniform(0.2, 2))
    risk = total(rq.ValueAtRisk, 10 ** uniform(-2.3, -0.6), uniform(0.8, 1.05))
    shortfall = total(rq.ExpectedShortfall, uniform(0.01, 0.2), uniform(0.7, 0.95))
    floor = rq.Floor(x * uniform(0.4, 0.9) - worst_loss, total=True)
    constraints = [
        [leverage, floor],
        [risk, floor],
        [leverage, shortfall],
        [leverage, risk],
        [leverage, risk, shortfall, rq.Cap(x * uniform(1.3, 2))],
    ][kind]
    exponential = rq.WeightedExponential([100, 100], uniform(0.003, 0.03, 2))
    utility = rq.Power(uniform(0.7, 3)) if kind == 0 else exponential
    problem = rq.Problem(utility, claim, market, uniform(0, 1), x, constraints)
    return problem.replace(x=max(x, 1.02 * float(rq.minimum_budget(problem))))


def by_hand(problem: rq.Problem, split: float = 0) -> rq.Problem:
    """The same problem at this `split`, in one stock and with no total constraint.

    It is worked out here, so that the peer does not rest on robustq's own reductions.
    """
    market = problem.market
    if isinstance(market, rq.MultiAsset):
        sigma = np.asarray(market.sigma)
        theta = np.linalg.solve(sigma, np.asarray(market.b - market.r))
        mix = nnls(sigma.T, theta)[0] if market.long_only else np.linalg.solve(sigma.T, theta)
        risk = np.linalg.norm(sigma.T @ mix)
        market = rq.BlackScholes(market.r, risk, market.T, sigma=risk / np.abs(mix).sum())

    def claim_at(p: np.ndarray | float) -> np.ndarray:
        return np.asarray(problem.claim.quantile(np.maximum(p, 0) + _PAST_A_TIE))

    def ordinary(each: Any) -> Any:
        if not getattr(each, "total", False):
            return each
        if isinstance(each, rq.Floor):
            return rq.Floor(each.wealth - claim_at(0))
        if isinstance(each, rq.ValueAtRisk):
            return rq.ValueAtRisk(split, each.wealth - claim_at(float(each.level) - split))
        tail = float(each.level) * (np.arange(2**20) + 0.5) / 2**20
        return rq.ExpectedShortfall(each.level, each.wealth - claim_at(tail).mean())

    return problem.replace(market=market, constraints=[*map(ordinary, problem.constraints)])


def differences(problem: rq.Problem) -> tuple[dict[str, float], bool]:
    """The relative differences from IPOPT, and whether any constraint binds."""
    ours, split, other_splits = rq.solve(problem), 0.0, []
    for given, chosen in zip(problem.constraints, problem_at_split(ours).constraints, strict=True):
        if isinstance(given, rq.ValueAtRisk) and isinstance(chosen, rq.ValueAtRisk) and given.total:
            split, other_splits = float(chosen.level), np.linspace(0, float(given.level), 5)
    theirs = ipopt(by_hand(problem, split), 4096, tolerance=1e-10)()
    rival = max((_value_at(problem, other) for other in other_splits), default=-np.inf)
    # The quantile is compared at the centres of IPOPT's cells, where a jump cannot come between.
    cells = np.searchsorted(np.cumsum(theirs.cells.mass), P[1:-1])
    q = np.asarray(ours.quantile(ndtr(theirs.cells.centres[cells])))
    value_of_budget = ours.multiplier * problem.x
    found = {
        "multiplier": abs(theirs.multiplier / ours.multiplier - 1),
        "value": abs(theirs.value - ours.value) / value_of_budget,
        "quantile": np.max(np.abs(theirs.q[cells] - q) / (q + float(problem.x))),
        "gain at another split": max((rival - ours.value) / value_of_budget, 0),
    }
    return {name: float(each) for name, each in found.items()}, bool(ours.shadow_prices.any())


def _value_at(problem: rq.Problem, split: float) -> float:
    try:
        return ipopt(by_hand(problem, split), 1024)().value
    except RuntimeError:  # Some splits are infeasible.
        return -np.inf


def compare(name: str, drawn: Callable[[int], rq.Problem], count: int) -> bool:
    """Print how the first `count` problems compare, and say whether all agree."""
    found, binding, apart = [], 0, {}
    for seed in range(count):
        try:
            each, binds = differences(drawn(seed))
        except RuntimeError as failure:
            apart[seed] = f"{type(failure).__name__}: {failure}"
            continue
        found.append(each)
        binding += binds
        if not all(each[key] <= limit for key, limit in TOLERANCES.items()):
            apart[seed] = str(each)
    print(f"{name}: {count - len(apart)} of {count} agree; a constraint binds in {binding}")
    for key, limit in TOLERANCES.items():
        values = [each[key] for each in found]
        print(
            f"  {key}: median {np.median(values):.0e}, most {max(values):.0e} (limit {limit:.0e})"
        )
    for seed, how in apart.items():
        print(f"  seed {seed}: {how}")
    return not apart


def main() -> int:
    sets = {"constraints": draw, "mandates": draw_mandate}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 problems of each set, not 200")
    parser.add_argument("--only", choices=sets, help="run one set")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    chosen = [args.only] if args.only else list(sets)
    agreed = [compare(name, sets[name], 20 if args.quick else 200) for name in chosen]
    return int(not all(agreed))


if __name__ == "__main__":
    sys.exit(main())
