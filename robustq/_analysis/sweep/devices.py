"""Running a job's members on this process's devices, in batches of one compiled size."""

import functools
import math
import threading
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from ..._xla.options import compiler_options
from .job import Job, Rows, Task

_COMPILING = threading.Lock()


def in_step() -> bool:
    """Whether members are better solved all together, as on a GPU, than one after another."""
    return jax.default_backend() != "cpu"


def capacity(task: Task, together: bool) -> int:
    """The members in one device's batch: fewer for a large sample, to bound time and memory."""
    sample = sum(np.size(leaf) for leaf in jax.tree.leaves(task.problem))
    row = task.width + sum(math.prod(shape) for _, shape in task.inputs)
    most = 4096 if together else 256
    return max(1, min(most, 128 * most // sample, 512 * most // row))


def batch(
    task: Task, rows: Float[Array, "capacity inputs"], count: Int[Array, "1"], together: bool
) -> Float[Array, "capacity width"]:
    """One device's results. Only those for the first `count` rows mean anything."""
    if together:
        return jax.vmap(task)(rows)
    # Under vmap every member takes as many steps as the slowest, and a CPU gains nothing for it.
    results = jnp.zeros((len(rows), task.width), rows.dtype)
    return jax.lax.fori_loop(0, count[0], lambda i, out: out.at[i].set(task(rows[i])), results)


def compute(job: Job, values: dict[str, np.ndarray], stop: threading.Event | None = None) -> Rows:
    """A row of results for each member in `values`; unfinished if `stop` is set meanwhile."""
    rows, together, devices = job.rows(values), in_step(), tuple(jax.local_devices())
    size = capacity(job.task, together)
    results = np.empty((len(rows), job.task.width), job.dtype)
    leaves, structure = jax.tree.flatten(job.task)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    types = tuple(
        jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf
        for leaf in leaves
    )
    batch_type = jax.ShapeDtypeStruct((size * len(devices), rows.shape[1]), job.dtype)
    # The setting belongs to a thread, so it is made here and not where the job was.
    with jax.enable_x64(job.x64):
        with _COMPILING:
            run = _compiled(structure, types, batch_type, devices, together, job.x64)
        for start in range(0, len(rows), size * len(devices)):
            if stop is not None and stop.is_set():
                break
            # Members are dealt like cards: neighbours take equally long, and so will the devices.
            dealt = np.arange(len(devices))[:, None] + len(devices) * np.arange(size)[None]
            numbers, used = start + dealt.ravel(), start + dealt < len(rows)
            padded = rows[np.minimum(numbers, len(rows) - 1)]
            found = np.asarray(run(arrays, padded, used.sum(axis=1, dtype=np.int32)))
            results[numbers[used.ravel()]] = found[used.ravel()]
    return results


@functools.lru_cache(maxsize=64)
def _compiled(
    structure: Any,
    types: tuple[Any, ...],
    batch_type: jax.ShapeDtypeStruct,
    devices: tuple[Any, ...],
    together: bool,
    x64: bool,  # part of the key only
) -> jax.stages.Compiled:
    places = [i for i, leaf in enumerate(types) if isinstance(leaf, jax.ShapeDtypeStruct)]

    def on_one_device(arrays: list[Array], rows: Array, count: Array) -> Array:
        given = dict(zip(places, arrays, strict=True))
        task = structure.unflatten(given.get(i, leaf) for i, leaf in enumerate(types))
        return batch(task, rows, count, together)

    function = on_one_device
    if len(devices) > 1:
        # Each device runs its own loops. Under a plain jit they would wait for each other.
        whole, shared_out = PartitionSpec(), PartitionSpec("members")
        function = jax.shard_map(
            on_one_device,
            mesh=Mesh(np.array(devices), ("members",)),
            in_specs=(whole, shared_out, shared_out),
            out_specs=shared_out,
            check_vma=False,
        )
    counts = jax.ShapeDtypeStruct((len(devices),), np.int32)
    lowered = jax.jit(function).lower([types[i] for i in places], batch_type, counts)
    return lowered.compile(compiler_options())
