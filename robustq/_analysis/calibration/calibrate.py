"""`calibrate`: search from several starts, keep the best end, and say how well it is known."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from ..._model import paths
from ..._model.part import in_one_precision
from ..._model.problem import Problem
from ..._solvers.solution import AbstractSolver, Solution
from ..._solvers.solve import DEFAULT_SOLVER, raise_for
from ..._solvers.status import Status
from ..cores import cores
from ..sensitivities import check_problem, parameter_names
from .coordinates import Coordinates, Vector
from .descent import descent
from .fit import Fit
from .linear import LinearModel
from .misfit import Misfit, Point
from .searches import Progress, levenberg_marquardt
from .starts import Run, origins_of, promising, side_by_side


def calibrate(
    problem: Problem,
    observe: Callable[[Solution], PyTree],
    data: PyTree,
    free: str | Iterable[str],
    *,
    weights: PyTree | None = None,
    starts: int | Sequence[Mapping[str, Any]] | None = None,
    optimiser: Any = None,
    max_steps: int | None = None,
    solver: AbstractSolver = DEFAULT_SOLVER,
) -> Fit:
    """Fit the parameters `free` so that `observe(solution)` matches `data`, by least squares.

    A search that does not converge, and parameters that the data cannot identify, are recorded in
    the result and warned of.

    Args:
        problem: Gives the other parameters, and the first start.
        observe: Maps a `Solution` to an array, or to a pytree of them.
        data: The observations, laid out as the result of `observe`.
        free: The names of the parameters to fit.
        weights: Laid out as `data`, in proportion to the inverse of each observation's variance.
        starts: How many starts to search from, `problem`'s own values included: by default 8,
            or 1 with an `optimiser`. Or the starts themselves, as dictionaries by name.
        optimiser: An optax optimiser; by default, the Levenberg-Marquardt method.
        max_steps: The most steps from each start: by default 200, or 2,000 with an `optimiser`.
        solver: The method for each solve.
    """
    check_problem(problem)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((problem, data, weights))):
        raise ValueError("calibrate cannot run inside jit, vmap or grad; call it in a loop")
    _check_options(observe, optimiser, max_steps)
    if not (names := parameter_names(problem, free)):
        raise ValueError("free is empty; name a parameter, such as 'alpha'")
    problem = in_one_precision(problem)
    coordinates = Coordinates.of(problem, names)
    default_starts, default_steps = (8, 200) if optimiser is None else (1, 2000)
    origins, more = origins_of(problem, coordinates, default_starts if starts is None else starts)
    misfit = Misfit(problem, solver, observe, data, weights, coordinates)
    first = misfit(origins[0])  # Compiles, before any thread could do so a second time.

    def search(point: Point) -> Iterator[Progress]:
        if not point.failed:
            steps = (
                levenberg_marquardt(misfit, point)
                if optimiser is None
                else descent(misfit, point, optimiser)
            )
            yield from itertools.islice(steps, (max_steps or default_steps) + 1)

    with ThreadPoolExecutor(cores(), "robustq") as pool:
        points = [first, *pool.map(misfit, origins[1:]), *promising(misfit, first.u, more, pool)]
        runs = side_by_side([search(point) for point in points], misfit.floor, pool)
    if not any(runs):
        _explain_failure(first, _with_values(problem, coordinates, first.u))
    fit = _fit(problem, misfit, runs, first.u)
    _warn(fit)
    return fit


def _fit(problem: Problem, misfit: Misfit, runs: list[Run | None], origin: Vector) -> Fit:
    ends = [run for run in runs if run is not None]
    least = min(run.last.best.loss for run in ends)
    # Of equally good ends, the earliest start's: what the data leave open then stays as given.
    tied = [run for run in ends if _as_good(misfit, run.last.best.loss, least)]
    chosen = next((run for run in tied if run.last.converged), tied[0])
    point = _tidied(misfit, chosen.last.best, origin)
    model, coordinates = LinearModel(misfit, point), misfit.coordinates
    fitted = _with_values(problem, coordinates, point.u)

    def array(values: Any) -> jax.Array:
        with np.errstate(over="ignore"):
            return jax.device_put(np.asarray(values, misfit.dtype))

    errors = coordinates.by_name(model.standard_errors())
    hidden = coordinates.by_name(model.unidentified())
    return Fit(
        parameters={name: paths.get(fitted, name) for name in coordinates.shapes},
        standard_errors={name: array(error) for name, error in errors.items()},
        unidentified=tuple(name for name, entries in hidden.items() if entries.any()),
        loss=array(point.loss),
        converged=chosen.last.converged,
        history=array(chosen.history),
        start_losses=array([run.last.best.loss if run else np.nan for run in runs]),
        data=array(misfit.data),
        fitted=array(point.fitted),
        problem=fitted,
    )


def _as_good(misfit: Misfit, loss: float, other: float) -> bool:
    return loss <= other * (1 + misfit.eps**0.5) + 4 * misfit.floor**2


def _tidied(misfit: Misfit, point: Point, origin: Vector) -> Point:
    """An equally good point that keeps the start's signs, and lies on any bound that it is near.

    Only |θ| matters, so a search may well cross over to -θ.
    """
    coordinates = misfit.coordinates
    for index, u in enumerate(point.u):
        bounds = coordinates.lower[index], coordinates.upper[index]
        values = [bound for bound in bounds if 0 < abs(u - bound) < misfit.eps**0.4]
        if (u < 0) != (origin[index] < 0) and not coordinates.logarithmic[index]:
            values.append(-u)
        for value in values:
            trial = misfit(np.where(np.arange(origin.size) == index, value, point.u))
            point = trial if _as_good(misfit, trial.loss, point.loss) else point
    return point


def _with_values(problem: Problem, coordinates: Coordinates, u: Vector) -> Problem:
    values = coordinates.values(u).astype(problem.x.dtype)
    return paths.replace(problem, coordinates.by_name(values))


def _check_options(observe: Any, optimiser: Any, max_steps: Any) -> None:
    if not callable(observe):
        raise ValueError(
            f"observe must be a function, such as lambda s: s.payoff(rho), got {observe!r:.80}"
        )
    if not (optimiser is None or (hasattr(optimiser, "init") and hasattr(optimiser, "update"))):
        raise ValueError(
            f"optimiser must be one of optax's, such as optax.adam(0.02), got {optimiser!r:.80}"
        )
    if not (max_steps is None or (isinstance(max_steps, int | np.integer) and max_steps >= 1)):
        raise ValueError(f"max_steps must be a whole number, 1 or more, got {max_steps!r:.80}")


def _explain_failure(first: Point, problem: Problem) -> None:
    raise_for(Status(first.status), problem)
    raise ValueError(
        "at every start, observe's result or its derivative is NaN or overflows; check that each "
        "p is below 1 and each rho above 0, and observe log_multiplier or certainty_equivalent "
        "in place of multiplier or value"
    )


def _warn(fit: Fit) -> None:
    if not fit.converged:
        warnings.warn(
            f"the calibration stopped after {fit.history.size - 1:,} steps without converging; "
            f"raise max_steps, free fewer parameters, or start further from where solves fail",
            stacklevel=3,
        )
    if fit.unidentified:
        warnings.warn(
            f"the data cannot identify {', '.join(fit.unidentified)}: other values fit as well; "
            f"fix a parameter, or observe more",
            stacklevel=3,
        )
