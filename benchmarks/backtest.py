"""The time and memory of a backtest, and how its replication error falls with the dates."""

import argparse

import numpy as np

import robustq as rq
from robustq._cli.output import print_table

from .cases import problem
from .measuring import peak_bytes, prepare, seconds

SECONDS, GIGABYTES = 3.0, 1.0


def _strategies(quick: bool) -> dict[str, rq.Strategy]:
    base = problem("paper_base").replace(sigma=0.2)
    problems = {"The paper's base case": base}
    if not quick:
        stocks = rq.MultiAsset(0.02, [0.05, 0.06, 0.07, 0.08], 0.15 * np.eye(4) + 0.03, 1)
        losses = np.random.default_rng(0).lognormal(1, 1, 2000)
        problems["Value-at-Risk"] = problem("var").replace(sigma=0.2)
        problems["Four stocks"] = base.replace(market=stocks)
        problems["2,000 losses"] = base.replace(claim=rq.Empirical(-losses), x=100)
    return {name: rq.replicate(rq.solve(each)) for name, each in problems.items()}


def _seconds(strategy: rq.Strategy) -> float:
    return seconds(lambda: rq.backtest(strategy, paths=10_000, steps=252, cost=0.001))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the base case alone")
    quick = parser.parse_args().quick
    prepare()

    strategies = _strategies(quick)
    print("10,000 paths × 252 dates")
    rows: list[tuple] = [("", "first, s", "warm, s", f"warm / {SECONDS:g} s")]
    for name, strategy in strategies.items():
        first, warm = _seconds(strategy), min(_seconds(strategy) for _ in range(1 if quick else 3))
        rows.append((name, *(f"{figure:.2f}" for figure in (first, warm, warm / SECONDS))))
    print_table(rows)
    print(f"\nPeak memory, with compilation: {peak_bytes() / 1e9:.2f} GB (target ≤ {GIGABYTES:g})")

    dates = [16, 64] if quick else [16, 64, 256, 1024]
    print("\nRoot mean square replication error, and its order in the number of dates")
    rows = [("", *map(str, dates), "order")]
    for name, strategy in list(strategies.items())[:2]:
        errors = [rq.backtest(strategy, steps=steps).rms_error for steps in dates]
        order = np.polyfit(np.log(dates), np.log(errors), 1)[0]
        rows.append((name, *(f"{error:.3f}" for error in errors), f"{order:.2f}"))
    print_table(rows)
    print("  Theory: -0.50 for a continuous payoff, and -0.25 in the limit for one with a jump.")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
