"""Clocks, memory and fresh processes."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def seconds(run: Callable[[], Any]) -> float:
    """The time until `run`'s result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def median_seconds(run: Callable[[], Any], repeats: int) -> float:
    """The median time of `repeats` runs, after one that is not counted."""
    seconds(run)
    return statistics.median(seconds(run) for _ in range(repeats))


def interleaved(clocks: dict[str, Callable[[], float]], turns: int) -> dict[str, float]:
    """The median of the seconds that each clock reports. The first turn is not counted.

    They take turns, so that a change in the machine's speed falls on all alike.
    """
    times = [{name: clock() for name, clock in clocks.items()} for _ in range(1 + turns)]
    return {name: statistics.median(turn[name] for turn in times[1:]) for name in clocks}


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux starts a new process's `ru_maxrss` from its parent's.
    with open("/proc/self/status") as status:  # noqa: PTH123
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def prepare(cores: int | None = None) -> None:
    """Turn float64 on and the compile cache off, and keep to so many `cores`."""
    if cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def in_a_new_process(function: Callable[..., Any], *arguments: Any, on: int | None = None) -> Any:
    """`function(*arguments)`, in a process that may use only `on` cores."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare, (on,)) as pool:
        return pool.submit(function, *arguments).result()
