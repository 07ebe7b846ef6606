"""Agreement with IPOPT on seeded random constrained problems.

Run `python -m benchmarks.constrained`. IPOPT's step function has an error of its own, of the order
of its cells' width squared, which is what the tolerances allow for.
"""

import argparse
import sys

import jax
import numpy as np

import robustq as rq

from .cases import P
from .peers import ipopt

TOLERANCES = {"multiplier": 1e-4, "value": 1e-5, "quantile": 1e-3}
KINDS = 4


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


def differences(problem: rq.Problem) -> tuple[dict[str, float], bool]:
    """The relative differences from IPOPT, and whether any constraint binds."""
    ours, theirs = rq.solve(problem), ipopt(problem, 4096, tolerance=1e-10)()
    # The quantile is compared at the centres of IPOPT's cells, where a jump cannot come between.
    cells = np.searchsorted(np.cumsum(theirs.cells.mass), P[1:-1])
    q = np.asarray(ours.quantile(jax.scipy.special.ndtr(theirs.cells.centres[cells])))
    found = {
        "multiplier": abs(theirs.multiplier / ours.multiplier - 1),
        "value": abs(theirs.value - ours.value) / (ours.multiplier * problem.x),
        "quantile": np.max(np.abs(theirs.q[cells] - q) / (q + float(problem.x))),
    }
    return {name: float(each) for name, each in found.items()}, bool(ours.shadow_prices.any())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 problems, not 200")
    count = 20 if parser.parse_args().quick else 200
    jax.config.update("jax_enable_x64", True)
    found, binding = zip(*(differences(draw(seed)) for seed in range(count)), strict=True)
    apart = [
        seed
        for seed, each in enumerate(found)
        if not all(each[name] <= limit for name, limit in TOLERANCES.items())
    ]
    print(f"{count - len(apart)} of {count} agree; a constraint binds in {sum(binding)}")
    for name, limit in TOLERANCES.items():
        values = [each[name] for each in found]
        print(f"{name}: median {np.median(values):.0e}, most {max(values):.0e} (limit {limit:.0e})")
    for seed in apart:
        print(f"seed {seed}: {found[seed]}")
    return int(bool(apart))


if __name__ == "__main__":
    sys.exit(main())
