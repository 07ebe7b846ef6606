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

from ..._xla.cores import cores
from . import devices
from .axes import Members
from .chunks import Chunks
from .job import Job, Rows
from .pickling import PortableJob

Submit = Callable[[dict[str, np.ndarray]], Any]

# With this many chunks each, workers end within a few percent of each other.
_CHUNKS_PER_WORKER = 16
# A cluster may still be starting its workers, and other executors do not say how many they have.
_MIN_WORKERS = 4
# A chunk of this many batches is a few seconds' work, which is all that a kill may lose.
_MAX_BATCHES_PER_CHUNK = 64
# Chunks under way hold their inputs and results in memory, and each is a task to be tracked.
_MAX_BYTES_UNDER_WAY = 128 * 2**20
_MAX_CHUNKS_UNDER_WAY = 4096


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
        workers = max(sum(executor.nthreads().values()), _MIN_WORKERS)
    else:
        workers = _threads() if executor is None else max(cores(), _MIN_WORKERS)
    size = max(math.ceil(count / (_CHUNKS_PER_WORKER * workers)), jax.local_device_count())
    return min(size, _MAX_BATCHES_PER_CHUNK * batch)


def run(
    job: Job, members: Members, chunks: Chunks, wanted: Iterable[int], executor: Any
) -> Generator[tuple[int, Rows]]:
    """Yield each wanted chunk with its results, as they come. Closing cancels the rest."""
    most = _most_under_way(job, members, chunks, executor)
    waiting, finished, under_way = iter(wanted), queue.SimpleQueue(), {}
    with _submitting(job, executor) as submit:
        try:
            while True:
                for chunk in itertools.islice(waiting, most - len(under_way)):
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


def _most_under_way(job: Job, members: Members, chunks: Chunks, executor: Any) -> int:
    """How many chunks to hand out at a time: enough that no worker waits for its next."""
    if executor is None:
        return 2 * _threads()
    numbers = job.task.width + sum(column.values[0].size for column in members.columns)
    chunk_bytes = np.float64().itemsize * numbers * math.prod(chunks.chunk_shape)
    return min(max(_MAX_BYTES_UNDER_WAY // chunk_bytes, 2), _MAX_CHUNKS_UNDER_WAY)


@contextlib.contextmanager
def _submitting(job: Job, executor: Any) -> Iterator[Submit]:
    """Yield a function that starts the job on one chunk's values, and returns a future."""
    if _is_dask(executor):
        # The job travels once. Unlike scattered data, a task's result outlives a dead worker.
        shared = executor.submit(_same, PortableJob(job), pure=False)
        yield functools.partial(executor.submit, _compute, shared, pure=False)
    elif executor is not None:
        yield functools.partial(executor.submit, _compute, PortableJob(job))
    else:
        stop = threading.Event()
        with ThreadPoolExecutor(_threads(), "robustq") as pool:
            try:
                yield lambda values: pool.submit(devices.compute, job, values, stop=stop)
            finally:
                stop.set()


def _same(portable: PortableJob) -> PortableJob:
    return portable


def _compute(portable: PortableJob, values: dict[str, np.ndarray]) -> Rows:
    return devices.compute(portable.job, values)
