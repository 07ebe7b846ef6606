"""How long a user waits, in fresh processes, on this checkout and on an earlier commit.

Run `python -m benchmarks.waiting --against COMMIT` in a git checkout. Each round runs every case
once, on the same cores, and the table gives the median over rounds. A time is the whole process's,
from its start to its exit.
"""

import argparse
import collections
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]

BARE = "import jax, equinox; jax.numpy.ones(1).block_until_ready()"

FIRST_ANSWER = """
import jax, numpy as np, robustq as rq
jax.config.update("jax_enable_x64", True)
utility = rq.WeightedExponential([950, 950], [0.010, 0.012])
problem = rq.Problem(utility, rq.Uniform(0, 2), rq.BlackScholes(0.02, 0.25, 1, 0.2), 0.25, 7.66)
solution = rq.solve(problem)
print(solution.value, solution.payoff(np.array([0.8, 1.0])))
"""

# With the solve and its evaluation, these make ten.
EIGHT_MORE_QUESTIONS = """
print(jax.grad(lambda alpha: rq.solve(problem.replace(alpha=alpha)).value)(0.25))
print(rq.sensitivities(problem, lambda s: s.certainty_equivalent))
print(rq.replicate(solution).holdings(0.0, 1.0))
print(rq.indifference_price(problem))
print(rq.sweep(problem, {"alpha": [0, 0.5, 1]})["value"].values)
print(rq.solve(problem.replace(constraints=[rq.ValueAtRisk(level=0.1, wealth=5)])).value)
for size in (700, 713):
    sample = np.random.default_rng(0).uniform(0, 2, size)
    print(rq.solve(problem.replace(claim=rq.Empirical(sample))).value)
"""

# The same problem as a user of CasADi would write it: 1,024 cells, with nothing from robustq.
CASADI = """
import casadi, numpy as np
from scipy.special import ndtr
edges = np.r_[-np.inf, np.linspace(-5, 5, 1023), np.inf]
p = (ndtr(edges[:-1]) + ndtr(edges[1:])) / 2
mass, price = np.diff(ndtr(edges)), np.exp(-0.02) * np.diff(ndtr(edges + 0.25))
q, loss = casadi.MX.sym("q", mass.size), 0
for gamma in (0.010, 0.012):
    claim = 0.75 * np.exp(-gamma * 2 * p) + 0.25 * np.exp(-gamma * 2 * (1 - p))
    loss += casadi.dot(950 * mass * claim, casadi.exp(-gamma * q))
rows = casadi.vertcat(7.66 - casadi.dot(price, q), casadi.diff(q))
quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
solver = casadi.nlpsol("solver", "ipopt", {"x": q, "f": loss, "g": rows}, quiet)
print(-solver(x0=7.66, lbx=0, lbg=0, ubg=np.inf)["f"])
"""

EAGER_AND_JITTED = """
import time
def vary(alpha):
    return rq.solve(problem.replace(alpha=alpha))
calls, times = [vary, jax.jit(vary)], [[], []]
for alpha in np.linspace(0.2, 0.3, 1001).tolist():
    for call, taken in zip(calls, times):
        start = time.perf_counter()
        call(alpha).value.block_until_ready()
        taken.append(time.perf_counter() - start)
print(*(np.median(taken) for taken in times))
"""

CASES = {
    "first answer": ["-c", FIRST_ANSWER],
    "ten questions": ["-c", FIRST_ANSWER + EIGHT_MORE_QUESTIONS],
    "robustq solve": ["-m", "robustq", "solve"],
    "robustq compare": ["-m", "robustq", "compare"],
}
RUNS = ("empty cache", "second process")


def unpack(commit: str, folder: Path) -> None:
    """Put the package as it was at `commit` in `folder`."""
    archive = subprocess.check_output(["git", "archive", commit, "robustq"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def run(arguments: list[str], source: Path, cache: str) -> tuple[float, str]:
    """The seconds that a new Python takes with the robustq in `source`, and what it prints."""
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    settings |= {"PYTHONPATH": str(source), "ROBUSTQ_CACHE_DIR": cache}
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, *arguments], cwd=source, env=settings)
    return time.perf_counter() - start, printed.decode()


def measure(sources: dict[str, Path], cases: list[str], rounds: int) -> dict[tuple, float]:
    """Median seconds, by case, version and run."""
    for source in sources.values():  # An installed package has its bytecode already.
        run(["-m", "compileall", "-q", "robustq"], source, "off")
    times = collections.defaultdict(list)
    for _ in range(rounds):
        for case in cases:
            times["bare",].append(run(["-c", BARE], ROOT, "off")[0])
            times["casadi",].append(run(["-c", CASADI], ROOT, "off")[0])
            for version, source in sources.items():
                with tempfile.TemporaryDirectory() as cache:
                    for name in RUNS:
                        times[case, version, name].append(run(CASES[case], source, cache)[0])
    return {key: statistics.median(values) for key, values in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="an earlier commit to compare with")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each case (default: 3)")
    parser.add_argument("--case", action="append", choices=CASES, help="only these cases")
    args = parser.parse_args()
    cases = args.case or list(CASES)
    with tempfile.TemporaryDirectory() as earlier:
        sources = {"now": ROOT}
        if args.against:
            unpack(args.against, Path(earlier))
            sources[args.against] = Path(earlier)
        seconds = measure(sources, cases, args.rounds)
        warm = {
            version: run(["-c", FIRST_ANSWER + EAGER_AND_JITTED], source, "off")[1].split()[-2:]
            for version, source in sources.items()
        }

    print(f"{'Seconds':34}" + "".join(f"{version:>10}" for version in sources))
    for case in cases:
        for name in RUNS:
            now, *before = (seconds[case, version, name] for version in sources)
            against = "".join(f"{each:10.2f}   {each / now:.1f} × sooner" for each in before)
            print(f"{case + ', ' + name:34}{now:10.2f}{against}")
    print(f"\nimport jax, equinox and one array: {seconds['bare',]:.2f} s")
    print(f"CasADi and IPOPT, first answer: {seconds['casadi',]:.2f} s")
    if "first answer" in cases:
        ratio = seconds["first answer", "now", "second process"] / seconds["bare",]
        print(f"first answer in a second process: {ratio:.2f} × that import")
    for version, printed in warm.items():
        eager, jitted = (1e6 * float(text) for text in printed)
        print(
            f"solve(problem.replace(alpha=...)), {version}: {eager:.0f} µs, and {jitted:.0f} µs "
            f"under jit: {eager / jitted:.1f} ×"
        )


if __name__ == "__main__":
    main()
