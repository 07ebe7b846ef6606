"""`sweep`: solve over many parameter values, into memory or into a store."""

import contextlib
import functools
import hashlib
import json
import os
import sys
import warnings
from collections.abc import Iterable
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jax.core import Tracer
from jaxtyping import ArrayLike
from tqdm import tqdm

from ..._io.atomic import PathLike
from ..._io.problems import to_dict
from ..._io.store import Store
from ..._model.markets.multi_asset import MultiAsset
from ..._model.part import in_one_precision
from ..._model.problem import Problem
from ..._solvers.solution import AbstractSolver
from ..._solvers.solve import DEFAULT_SOLVER
from ..sensitivities import check_problem, parameter_names
from . import executors
from .axes import Axes, Members, members_of
from .chunks import Chunks
from .job import Job, split, variables_of
from .results import InMemory, blank_dataset
from .tally import Tally


def sweep(
    problem: Problem,
    axes: Axes,
    *,
    p: ArrayLike | None = None,
    derivatives: str | Iterable[str] = (),
    out: PathLike | None = None,
    executor: Any = None,
    solver: AbstractSolver = DEFAULT_SOLVER,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve `problem` for many values of its parameters.

    A member that fails is NaN, its `status` says why, and a warning gives the count.

    Args:
        problem: Gives the parameters that do not vary.
        axes: A dictionary of values by parameter name, for their product; or a DataFrame or a list
            of dictionaries, with a row for each scenario.
        p: Probabilities at which to report the terminal `wealth`.
        derivatives: Parameters to differentiate in. The results are named as `d_value_d_alpha`.
        out: A Zarr store to write as the sweep goes. The same call resumes a broken run.
        executor: A Dask `Client` or a `concurrent.futures.Executor`; by default, this machine's
            cores and devices.
        solver: The method.
        chunk_size: The most members in one task and one chunk of a new store.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.
    """
    check_problem(problem)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(problem)):
        raise ValueError("sweep cannot run inside jit, vmap or grad; use jax.vmap(solve) there")
    _check_options(out, chunk_size)
    problem, points = in_one_precision(problem), _probabilities(p)
    derivatives, executor = parameter_names(problem, derivatives), executors.checked(executor)
    variables = variables_of(problem, points, derivatives)
    taken = [variable.name for variable in variables] + ["p"] * (points is not None)
    members = members_of(problem, axes, taken)
    job = Job.of(problem, solver, points, derivatives, [column.path for column in members.columns])
    size = chunk_size or executors.chunk_size(job, members.count, executor)
    chunks = Chunks.of_at_most(size, members.shape)
    blank = blank_dataset(members, variables, points, job.dtype, _attributes(problem, solver))
    results = (
        InMemory(blank, chunks)
        if out is None
        else Store(out, blank, chunks, _identity(job, members))
    )
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    tally = Tally(problem, members)
    wanted = _unfinished(results, tally)
    with (
        tqdm(total=members.count, initial=tally.seen, disable=not progress, leave=False) as bar,
        contextlib.closing(executors.run(job, members, results.chunks, wanted, executor)) as solved,
    ):
        for chunk, rows in solved:
            parts = split(rows, variables, results.chunks.extent(chunk))
            results.write(chunk, parts)
            tally.add(results.chunks.members(chunk), parts["status"])
            bar.update(len(rows))
    if tally.failed:
        warnings.warn(tally.report(), stacklevel=2)
    return results.dataset(tally.failed)


def _unfinished(results: InMemory | Store, tally: Tally) -> list[int]:
    """The chunks that `results` lacks. Those that it has are counted."""
    wanted = []
    for chunk in results.chunks.numbers():
        if (status := results.finished(chunk)) is None:
            wanted.append(chunk)
        else:
            tally.add(results.chunks.members(chunk), status)
    return wanted


def _check_options(out: Any, chunk_size: Any) -> None:
    if out is not None:
        name = os.fspath(out) if isinstance(out, str | os.PathLike) else ""
        if "://" in name or not name.rstrip("/\\").lower().endswith(".zarr"):
            raise ValueError(
                f"out must be a local path that ends in .zarr, got {out!r:.80}; "
                f"for a table, use to_dataframe() on the result"
            )
    if not (chunk_size is None or (isinstance(chunk_size, int | np.integer) and chunk_size >= 1)):
        raise ValueError(f"chunk_size must be a whole number, 1 or more, got {chunk_size!r:.80}")


def _probabilities(p: Any) -> np.ndarray | None:
    if p is None:
        return None
    with contextlib.suppress(TypeError, ValueError):
        points = np.asarray(p, dtype=np.float64)
        if points.ndim <= 1 and points.size and np.all((points >= 0) & (points <= 1)):
            return points
    raise ValueError(f"p must be a probability from 0 to 1, or a list of them, got {p!r:.80}")


def _attributes(problem: Problem, solver: AbstractSolver) -> dict[str, Any]:
    try:
        described = json.dumps(to_dict(problem))
    except ValueError:  # a part of the user's own, which no file format holds
        described = eqx.tree_pformat(problem, short_arrays=False)
    return {"problem": described, "solver": repr(solver), "versions": _versions()}


@functools.cache
def _versions() -> str:
    return json.dumps({name: version(name) for name in ("robustq", "jax", "jaxlib")})


def _identity(job: Job, members: Members) -> dict[str, str]:
    task = job.task
    axes = [list(members.sizes), [tuple(column) for column in members.columns], members.index]
    return {
        "problem": _digest(task.problem),
        "axes": _digest(axes),
        "p": _digest(task.p),
        "derivatives": _digest(sorted(task.derivatives)),
        "solver": _digest(task.solver),
        "precision": _digest(job.dtype.name),
    }


_NEWER_FIELDS = [field for field in fields(MultiAsset) if field.name in ("long_only", "mix")]


def _digest(node: Any) -> str:
    """A hash of classes and values, the same in every process and with every version of JAX."""
    if isinstance(node, eqx.Module):
        # A field that is newer than the first stores counts only where it is used.
        used = [
            getattr(node, f.name)
            for f in fields(node)
            if not (f in _NEWER_FIELDS and getattr(node, f.name) is f.default)
        ]
        content = [type(node).__name__, *map(_digest, used)]
    elif isinstance(node, list | tuple):
        content = [_digest(child) for child in node]
    elif isinstance(node, np.ndarray) and node.dtype != object:
        content = [node.shape, hashlib.sha256(node.tobytes()).hexdigest()]
    elif isinstance(node, np.ndarray):
        content = node.tolist()
    else:
        content = getattr(node, "__qualname__", node)  # a function's repr holds its address
    return hashlib.sha256(repr(content).encode()).hexdigest()[:32]
