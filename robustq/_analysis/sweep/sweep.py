"""`sweep`: solve over many parameter values, into memory or into a store."""

import contextlib
import functools
import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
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
from ..._model.part import in_one_precision
from ..._model.problem import Problem
from ..._numerics.arrays import refuse_masked
from ..._solvers.solution import AbstractSolver
from ..._solvers.solve import DEFAULT_SOLVER
from ..sensitivities import check_problem, parameter_names
from . import executors, resuming
from .axes import Axes, Members, members_of
from .chunks import Chunks
from .digests import users_classes
from .job import Job, Variable, by_variable, variables_of
from .results import InMemory, blank_dataset
from .statuses import StatusCounts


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

    Choose it over a loop or `jax.vmap` for labelled results, for all cores or a cluster, and for a
    run that can be resumed. A member that fails is NaN, its `status` says why, and a warning gives
    the count.

    Args:
        problem: Gives the parameters that do not vary.
        axes: A dictionary of values by parameter name, for their product; or a DataFrame or a list
            of dictionaries, with a row for each scenario. Values are in the parameters' own units.
        p: Probabilities, from 0 to 1, at which to report the terminal `wealth`.
        derivatives: Parameters to differentiate in. The results are named as `d_value_d_alpha`.
        out: A Zarr store to write as the sweep goes. The same call resumes a broken run, or joins
            one that is still going.
        executor: A Dask `Client` or a `concurrent.futures.Executor`; by default, this machine's
            cores and devices.
        solver: The method.
        chunk_size: The most members in one task and one chunk of a new store.
        progress: Whether to show a bar; by default, on a terminal or in a notebook.

    Returns:
        A dataset with a dimension for each axis, or the one dimension `scenario`. Its variables
        are `value`, `certainty_equivalent`, `multiplier`, `log_multiplier`, `residual` and
        `status`, as on a `Solution`, and the wealth and derivatives that were asked for.

    Example:
        >>> result = rq.sweep(problem, {"alpha": [0, 1], "theta": [0.1, 0.25, 0.4]})
        >>> result["certainty_equivalent"].sel(theta=0.25).values.round(2)
        array([10.55, 10.7 ])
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
    chunk_shape = Chunks.of_at_most(size, members.shape).chunk_shape
    blank = blank_dataset(members, variables, points, job.dtype, _attributes(problem, solver))

    if out is None:
        results = InMemory(blank, chunk_shape)
    else:
        definition = {
            "problem": problem,
            "axes": [list(members.sizes), [tuple(c) for c in members.columns], members.index],
            "p": None if points is None else points.astype(job.dtype),
            "derivatives": sorted(derivatives),
            "solver": solver,
            "precision": job.dtype.name,
        }
        results = resuming.open_store(out, blank, chunk_shape, definition)
        if classes := users_classes([problem, solver]):
            resuming.check_stored_results(results, job, members, variables, classes)
        resuming.warn_of_other_versions(results, _versions())

    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    counts = StatusCounts(problem, members)
    with tqdm(total=members.count, disable=not progress, leave=False) as bar:
        _fill(results, job, members, variables, executor, counts, bar)
    if counts.failed:
        warnings.warn(counts.describe_failures(), stacklevel=2)
    return results.finish(counts.failed)


def _fill(
    results: InMemory | Store,
    job: Job,
    members: Members,
    variables: list[Variable],
    executor: Any,
    counts: StatusCounts,
    bar: tqdm,
) -> None:
    """Solve and write the chunks that `results` lacks, and count the statuses in all of them."""
    chunks = Chunks(members.shape, results.chunk_shape)

    def count(chunk: int, statuses: np.ndarray) -> None:
        counts.add(chunks.members(chunk), statuses)
        bar.update(statuses.size)

    def missing() -> Iterator[int]:
        # Writers that share a store each take their own random order, and look for a chunk only
        # when they are about to solve it. So they seldom solve the same one.
        for chunk in np.random.default_rng().permutation(len(chunks.numbers())).tolist():
            if parts := results.read(chunks.region(chunk)):
                count(chunk, parts["status"])
            else:
                yield chunk

    with contextlib.closing(executors.run(job, members, chunks, missing(), executor)) as solved:
        for chunk, rows in solved:
            parts = by_variable(rows, variables, chunks.shape_of(chunk))
            results.write(chunks.region(chunk), parts)
            count(chunk, parts["status"])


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
    refuse_masked(p)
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
