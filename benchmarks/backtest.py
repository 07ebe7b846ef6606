"""A backtest's time and memory, how its error falls with the dates, and how its leverage drifts."""

import argparse
import statistics

import numpy as np

import robustq as rq
from robustq._cli.output import print_table

from .cases import problem
from .measuring import peak_bytes, prepare, seconds


def _base_case() -> rq.Problem:
    return problem("paper_base").replace(sigma=0.2)


def _strategies(quick: bool) -> dict[str, rq.Strategy]:
    base = _base_case()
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


def print_times(strategies: dict[str, rq.Strategy], repeats: int) -> None:
    print("10,000 paths × 252 dates")
    first = {name: _seconds(strategy) for name, strategy in strategies.items()}
    rounds = [{name: _seconds(each) for name, each in strategies.items()} for _ in range(repeats)]
    rows: list[tuple] = [("", "first, s", "warm, s (median)")]
    for name in strategies:
        warm = statistics.median(times[name] for times in rounds)
        rows.append((name, f"{first[name]:.2f}", f"{warm:.2f}"))
    print_table(rows)
    print(f"\nPeak memory, with compilation: {peak_bytes() / 1e9:.2f} GB")


def print_errors(strategies: dict[str, rq.Strategy], dates: list[int]) -> None:
    print("\nRoot mean square replication error, and its order in the number of dates")
    rows = [("", *map(str, dates), "order")]
    for name, strategy in strategies.items():
        errors = [rq.backtest(strategy, steps=steps).rms_error for steps in dates]
        order = np.polyfit(np.log(dates), np.log(errors), 1)[0]
        rows.append((name, *(f"{error:.3f}" for error in errors), f"{order:.2f}"))
    print_table(rows)
    print("  Theory: -0.50 for a continuous payoff, and -0.25 in the limit for one with a jump.")


def print_drift() -> None:
    print("\nEach path's greatest leverage in the base case: median, and greatest of 10,000 paths")
    dates = {"Monthly": 12, "Weekly": 52, "Daily": 252}
    rows = [("ratio", *dates)]
    for ratio in (0.6, 1, 2, 3):
        strategy = rq.replicate(rq.solve(_base_case().replace(constraints=[rq.Leverage(ratio)])))
        peaks = [rq.backtest(strategy, steps=steps).leverage for steps in dates.values()]
        rows.append((f"{ratio:g}", *(f"{np.median(each):.3f}, {each.max():.3f}" for each in peaks)))
    print_table(rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the base case alone")
    parser.add_argument("--drift", action="store_true", help="the drift of leverage alone")
    args = parser.parse_args()
    prepare()
    if not args.drift:
        strategies = _strategies(args.quick)
        print_times(strategies, repeats=1 if args.quick else 5)
        dates = [16, 64] if args.quick else [16, 64, 256, 1024]
        print_errors(dict(list(strategies.items())[:2]), dates)
    if args.drift or not args.quick:
        print_drift()
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
