"""Handing a sweep's chunks to this machine's cores, a Dask cluster or any other executor."""

import contextlib
import functools
import itertools
import math
import queue
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..cores import cores
from . import devices
from .axes import Members
from .chunks import Chunks
from .job import Job, Rows

Submit = Callable[[dict[str, np.ndarray]], Any]

_BYTES_UNDER_WAY = 2**27


def checked(executor: Any) -> Any:
    """`executor`, or None where this process's own threads are to do the work."""
    if not (executor is None or isinstance(executor, Executor) or _is_dask(executor)):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
            f"as in Client(cluster), got {executor!r:.80}"
        )
    context = getattr(executor, "_mp_context", None)
    if (
        isinstance(executor, ProcessPoolExecutor)
        and context
        and context.get_start_method() == "fork"
    ):
        warnings.warn(
            "JAX hangs in a forked process, so the sweep runs on this process's threads instead; "
            "to use the pool, give it mp_context=multiprocessing.get_context('spawn')",
            stacklevel=3,
        )
        return None
    return executor


def _is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _threads() -> int:
    # One call keeps every device busy; on an accelerator a second hides the host's share.
    return 2 if devices.in_step() else math.ceil(cores() / jax.local_device_count())


def chunk_size(job: Job, count: int, executor: Any) -> int:
    """Enough chunks that workers end together, and none so long that losing it would hurt."""
    batch = devices.capacity(job.task, devices.in_step()) * jax.local_device_count()
    if devices.in_step():
        return batch
    if _is_dask(executor):
        workers = max(sum(executor.nthreads().values()), 4)
    else:
        workers = _threads() if executor is None else max(cores(), 4)
    return min(max(math.ceil(count / (16 * workers)), jax.local_device_count()), 64 * batch)


def run(
    job: Job, members: Members, chunks: Chunks, wanted: Iterable[int], executor: Any
) -> Generator[tuple[int, Rows]]:
    """Yield each wanted chunk with its results, as they come. Closing cancels the rest."""
    row = job.task.width + sum(column.values[0].size for column in members.columns)
    window = min(max(_BYTES_UNDER_WAY // (8 * row * math.prod(chunks.box)), 2), 4096)
    if executor is None:
        window = 2 * _threads()
    waiting, finished, under_way = iter(wanted), queue.SimpleQueue(), {}
    with _submitting(job, executor) as submit:
        try:
            while True:
                for chunk in itertools.islice(waiting, window - len(under_way)):
                    under_way[chunk] = submit(members.values(chunks.members(chunk)))
                    under_way[chunk].add_done_callback(lambda _, chunk=chunk: finished.put(chunk))
                if not under_way:
                    return
                # Without a timeout, Windows would not notice Ctrl-C.
                with contextlib.suppress(queue.Empty):
                    chunk = finished.get(timeout=1)
                    yield chunk, under_way.pop(chunk).result()
        finally:
            for future in under_way.values():
                future.cancel()


@contextlib.contextmanager
def _submitting(job: Job, executor: Any) -> Iterator[Submit]:
    if _is_dask(executor):
        # The job travels once. Unlike scattered data, a task's result outlives a dead worker.
        shared = executor.submit(_same, job, pure=False)
        yield functools.partial(executor.submit, devices.compute, shared, pure=False)
    elif executor is not None:
        yield functools.partial(executor.submit, devices.compute, job)
    else:
        stop = threading.Event()
        with ThreadPoolExecutor(_threads(), "robustq") as pool:
            try:
                yield lambda values: pool.submit(devices.compute, job, values, stop=stop)
            finally:
                stop.set()


def _same(job: Job) -> Job:
    return job
