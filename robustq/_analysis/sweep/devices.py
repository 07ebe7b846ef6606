"""Running a job's members on this process's devices, in batches of one compiled size."""

import itertools
import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from ..._model import paths
from ..._model.part import Tree, with_fields
from ..._model.problem import Problem
from ..._solvers.search import Searched, padded_for, search, smoothed_for
from ..._solvers.sharing import needs_preparing, with_known_cases
from ..._solvers.solution import AbstractSolver
from ..._xla import tracing
from ..._xla.compiled import Stacked, compiled
from .job import Job, Rows, Task, scalars_of

# The most members in a batch: a CPU gains nothing from more, and an accelerator needs thousands.
_MOST_ONE_BY_ONE, _MOST_TOGETHER = 256, 4096
# A batch is cut down once a problem, or a row, holds more numbers than these.
_PLAIN_PROBLEM, _PLAIN_ROW = 128, 512

Runner = tuple[Callable[[Rows], Rows], int]
"""A function from members' inputs to their results, and the most members that it takes."""

# Making one takes as long as some dozens of members, and every chunk of a job needs it.
_RUNNERS: weakref.WeakKeyDictionary[Job, Runner] = weakref.WeakKeyDictionary()


def in_step() -> bool:
    """Whether members are better solved all together, as on a GPU, than one after another."""
    return jax.default_backend() != "cpu"


def capacity(task: Task, together: bool) -> int:
    """The members in one device's batch: fewer for a large sample, to bound time and memory."""
    problem = sum(np.size(leaf) for leaf in jax.tree.leaves(task.problem))
    row = task.width + sum(math.prod(shape) for _, shape in task.inputs)
    most = _MOST_TOGETHER if together else _MOST_ONE_BY_ONE
    return max(1, min(most, _PLAIN_PROBLEM * most // problem, _PLAIN_ROW * most // row))


def compute(job: Job, values: dict[str, np.ndarray], stop: threading.Event | None = None) -> Rows:
    """A row of results for each member in `values`; unfinished if `stop` is set meanwhile."""
    rows = job.rows(values)
    results = np.empty((len(rows), job.task.width), job.dtype)
    # The setting belongs to a thread, so it is made here and not where the job was.
    with jax.enable_x64(job.x64):
        run, size = _RUNNERS.get(job) or _RUNNERS.setdefault(job, _runner(job.task, list(values)))
        for start in range(0, len(rows), size):
            if stop is not None and stop.is_set():
                break
            results[start : start + size] = run(rows[start : start + size])
    return results


def _runner(task: Task, swept: list[str]) -> Runner:
    task = jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, task)
    # Padding adds parameters, which could make a short name ambiguous.
    derivatives = tuple(".".join(paths.resolve(task.problem, name)) for name in task.derivatives)
    task = with_fields(task, {"derivatives": derivatives})
    if not any(name.startswith("dependence.") for name in swept):
        task = with_fields(task, {"problem": smoothed_for(task.solver, task.problem)})
    searching = task.padded_unless_in(swept)
    finishing = task.padded_unless_in([*swept, *derivatives]) if derivatives else searching
    together, devices = in_step(), jax.local_device_count()
    size = capacity(searching, together)
    if together or devices > 1 or not tracing.is_eager(tracing.enclosing()):
        return lambda rows: _on_all_devices(finishing, rows, size, together), size * devices
    return lambda rows: _by_shared_search(searching, finishing, rows, size), size


def _by_shared_search(searching: Task, finishing: Task, rows: Rows, size: int) -> Rows:
    """On one CPU device, the members go through the executable that `solve` has compiled."""
    # Sweeps that ask for different results share the code that builds their members.
    plain = with_fields(searching, {"p": None, "derivatives": (), "width": 0})
    varying = _varying_leaves(plain, _filled(rows, size))
    leaves, structure = jax.tree.flatten(padded_for(searching.solver, searching.problem))
    members = structure.unflatten(
        leaf if column is None else Stacked(np.asarray(column)[: len(rows)])
        for leaf, column in zip(leaves, varying, strict=True)
    )
    results, start = [], 0
    for count, searched in _searched_in_blocks(members, len(rows), searching.solver):
        solution = searched.solution
        if finishing.p is None and not finishing.derivatives:
            block = np.column_stack([*scalars_of(solution), solution.residual, solution.status])
        else:
            inputs = _filled(rows[start : start + count], len(solution.status))
            block = np.asarray(_finished(finishing, inputs, searched, np.int32(count)))
        results.append(block[:count])
        start += count
    return np.concatenate(results)


def _searched_in_blocks(
    members: Problem, count: int, solver: AbstractSolver
) -> Iterator[tuple[int, Searched]]:
    """`search.blocks`. Neighbours share what is worked out before a search, where they can."""
    if not needs_preparing(members):
        yield from search.blocks(members, None, solver)
        return
    parts = {name: getattr(members, name) for name in ("utility", "claim", "dependence")}
    columns = [leaf.array for leaf in jax.tree.leaves(parts) if isinstance(leaf, Stacked)]
    rows = np.column_stack([column.reshape(count, -1) for column in columns])
    changes = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1
    for start, stop in itertools.pairwise([0, *changes, count]):
        run = _with_stacked(members, lambda array, part=slice(start, stop): Stacked(array[part]))
        run = with_fields(run, _with_stacked(parts, operator.itemgetter(start)))
        yield from search.blocks(with_known_cases(run), None, solver)


def _with_stacked(tree: Tree, change: Callable[[np.ndarray], Any]) -> Tree:
    return jax.tree.map(lambda x: change(x.array) if isinstance(x, Stacked) else x, tree)


def _filled(rows: Rows, size: int) -> Rows:
    """`rows`, made up to `size` with copies of the last."""
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


@compiled(quick=True)
def _varying_leaves(task: Task, rows: Rows) -> list[Array | None]:
    """Each leaf of the members' padded problems; None for one that is the task's own."""
    own = jax.tree.leaves(task.problem)

    def of_member(row: Array) -> list[Array | None]:
        leaves = jax.tree.leaves(padded_for(task.solver, task.member(row)))
        return [None if any(leaf is shared for shared in own) else leaf for leaf in leaves]

    return jax.vmap(of_member)(rows)  # pyright: ignore[reportArgumentType]


@compiled
def _finished(task: Task, rows: Any, searched: Searched, count: Any) -> Float[Array, "block width"]:
    """The quantiles and derivatives, too, of the first `count` members."""

    def results_of(index: Array) -> Array:
        return task(rows[index], jax.tree.map(lambda leaf: leaf[index], searched))

    return _one_by_one(results_of, count, (len(rows), task.width), rows.dtype)


def _one_by_one(
    results_of: Callable[[Array], Array], count: Array, shape: tuple[int, int], dtype: np.dtype
) -> Array:
    """Under vmap every member takes as many steps as the slowest, and a CPU gains nothing."""
    blank = jnp.zeros(shape, dtype)
    return jax.lax.fori_loop(0, count, lambda i, results: results.at[i].set(results_of(i)), blank)


def _on_all_devices(task: Task, rows: Rows, size: int, together: bool) -> Rows:
    """Members are dealt in turn: neighbours take equally long, and so will the devices."""
    devices = jax.local_device_count()
    dealt = np.arange(devices)[:, None] + devices * np.arange(size)[None]
    counts = np.sum(dealt < len(rows), axis=1, dtype=np.int32)
    found = _batches(task, _filled(rows, size * devices)[dealt.ravel()], counts, together)
    return np.asarray(found)[np.argsort(dealt.ravel())[: len(rows)]]


@compiled
def _batches(task: Task, rows: Any, counts: Any, together: bool) -> Array:
    """Each device's batch of `rows`, of which it solves as many as its entry in `counts`."""
    arrays, static = eqx.partition(task, eqx.is_array)

    def on_one_device(arrays: Task, rows: Array, count: Array) -> Array:
        return batch(eqx.combine(arrays, static), rows, count, together)

    if len(counts) == 1:
        return on_one_device(arrays, rows, counts)
    # Each device runs its own loops. Under a plain jit they would wait for each other.
    whole, shared_out = PartitionSpec(), PartitionSpec("members")
    return jax.shard_map(
        on_one_device,
        mesh=Mesh(np.array(jax.local_devices()), ("members",)),
        in_specs=(whole, shared_out, shared_out),
        out_specs=shared_out,
        check_vma=False,
    )(arrays, rows, counts)


def batch(
    task: Task, rows: Float[Array, "capacity inputs"], count: Int[Array, "1"], together: bool
) -> Float[Array, "capacity width"]:
    """One device's results. Only those for the first `count` rows mean anything."""
    if together:
        return jax.vmap(task)(rows)
    return _one_by_one(lambda i: task(rows[i]), count[0], (len(rows), task.width), rows.dtype)
