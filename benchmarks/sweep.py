"""The speed of sweeps: against IPOPT, with derivatives, over cores, and into a store.

Run `python -m benchmarks.sweep`, on Linux. It runs unchanged on whatever devices JAX finds. The
measurements take turns, and each figure is a median. IPOPT uses one core, so the sweep that is
compared with it is held to that same core.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import robustq as rq
from robustq._cli.output import print_table
from robustq._xla.cores import cores

from . import peers
from .cases import expected, problem
from .measuring import in_a_new_process, peak_bytes, prepare

CASE = "paper_alpha_025"
CENTRE = {"alpha": 0.25, "theta": 0.25, "x": 15.17}
# So many of IPOPT's solves take about as long as one sweep, and so meet as much of the noise.
IPOPT_SOLVES_PER_TURN = 21


def around(*counts: int) -> dict[str, np.ndarray]:
    """Axes from 40% below the case's values to about 40% above, through the case itself."""
    return {
        name: centre * (1 + 0.8 * (np.arange(count) - count // 2) / count)
        for (name, centre), count in zip(CENTRE.items(), counts, strict=True)
    }


def sweep_seconds(counts: tuple[int, ...], **options: Any) -> float:
    """The time for each member of one sweep, which is checked against the reference."""
    base, wanted = problem(CASE), expected(CASE)
    start = time.perf_counter()
    result = rq.sweep(base, around(*counts), progress=False, **options)
    seconds = time.perf_counter() - start
    assert result.attrs["failed"] == 0 and float(result["residual"].max()) < 1e-8
    for name in ("value", "multiplier", "certainty_equivalent"):
        np.testing.assert_allclose(result[name].sel(CENTRE), wanted[name], rtol=1e-8)
    return seconds / np.prod(counts)


@functools.cache
def ipopt() -> Callable[[], peers.Answer]:
    return peers.ipopt(problem(CASE))


def ipopt_seconds() -> float:
    """The mean time of a solve, as for a sweep. Building the model is not counted."""
    return statistics.mean(ipopt()().seconds for _ in range(IPOPT_SOLVES_PER_TURN))


def into_a_store(counts: tuple[int, ...]) -> tuple[float, float]:
    """The time for each member of one warm sweep, and the most bytes that the process has held."""
    sweep_seconds((2, 2, 2))
    with tempfile.TemporaryDirectory() as folder:
        return sweep_seconds(counts, out=Path(folder) / "run.zarr"), peak_bytes()


@contextlib.contextmanager
def process_on(count: int) -> Iterator[Executor]:
    """A process that has only `count` cores from its start, so that every thread keeps to them."""
    allowed = os.sched_getaffinity(0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare) as process:
        os.sched_setaffinity(0, sorted(allowed)[:count])
        try:
            process.submit(os.getpid).result()
        finally:
            os.sched_setaffinity(0, allowed)
        yield process


def median_seconds(counts: tuple[int, ...], turns: int) -> dict[str, float]:
    """The median time of a solve, in each way of solving. The first turn compiles, uncounted."""
    plain = functools.partial(sweep_seconds, counts)
    with process_on(1) as one_core, process_on(cores()) as all_cores:
        ways = {
            "ipopt": (one_core, ipopt_seconds),
            "one core": (one_core, plain),
            "derivatives": (one_core, functools.partial(plain, derivatives=list(CENTRE))),
            "all cores": (all_cores, plain),
        }
        times = [
            {name: process.submit(measure).result() for name, (process, measure) in ways.items()}
            for _ in range(1 + turns)
        ]
    return {name: statistics.median(turn[name] for turn in times[1:]) for name in ways}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer members, and one turn")
    quick = parser.parse_args().quick
    small, large = ((10, 10, 20), (20, 25, 40)) if quick else ((25, 20, 20), (100, 100, 100))
    # Each process would otherwise take most of a GPU's memory for itself.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    seconds = median_seconds(small, turns=1 if quick else 7)
    seconds["store"], peak = in_a_new_process(into_a_store, large)

    def row(label: str, way: str, other: str, other_label: str) -> tuple[str, ...]:
        rate = f"{seconds[other] / seconds[way]:,.2f} × {other_label}"
        return label, f"{1e6 * seconds[way]:,.1f}", rate

    devices = f"{jax.local_device_count()} × {jax.devices()[0].device_kind}"
    print(f"Warm sweeps around {CASE}; jax {jax.__version__}, {cores()} cores, {devices}\n")
    print_table(
        [
            ("", "µs a solve", "Rate"),
            ("IPOPT, one core", f"{1e6 * seconds['ipopt']:,.0f}", ""),
            row(f"{np.prod(small):,} members, one core", "one core", "ipopt", "IPOPT's"),
            row("  with 3 derivatives", "derivatives", "one core", "that without"),
            row(f"  on {cores()} cores", "all cores", "one core", "one core's"),
            row(f"{np.prod(large):,} to a store, one run", "store", "all cores", "that in memory"),
        ]
    )
    print(f"\nPeak memory of the sweep to a store: {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
