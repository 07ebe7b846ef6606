"""`calibrate`: minimise from several starts, keep the best end, and say how well it is known."""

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
from ..._xla.cores import cores
from ..sensitivities import check_problem, parameter_names
from .coordinates import Coordinates, Vector
from .fit import Fit
from .levenberg_marquardt import levenberg_marquardt
from .linear_model import LinearModel
from .misfit import Evaluation, Misfit
from .optax_method import optax_method
from .runs import Progress, Run, run_side_by_side
from .starts import best_candidates, given_starts, is_finite

# The default method takes about ten steps and an optax optimiser hundreds, which leaves it no time
# for more starts than one.
_DEFAULT_STARTS, _DEFAULT_MAX_STEPS = 8, 200
_OPTAX_STARTS, _OPTAX_MAX_STEPS = 1, 2000
# A run can end this near a bound that it was making for: 5e-7 in float64, and 2e-3 in float32.
_NEAR_BOUND_EXPONENT = 0.4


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

    Use it to infer what cannot be seen, such as α or the utility, from wealth that can. A fit that
    does not converge, and parameters that the data cannot identify, are recorded in the result and
    warned of.

    Args:
        problem: Gives the other parameters, and the first start.
        observe: Maps a `Solution` to an array, or to a pytree of them.
        data: The observations, in the layout and the units of `observe`'s result.
        free: The names of the parameters to fit.
        weights: Laid out as `data`, in proportion to the inverse of each observation's variance.
        starts: How many starts to run from, `problem`'s own values included: by default 8,
            or 1 with an `optimiser`. Or the starts themselves, as dictionaries by name.
        optimiser: An optax optimiser; by default, the Levenberg-Marquardt method.
        max_steps: The most steps from each start: by default 200, or 2,000 with an `optimiser`.
        solver: The method for each solve.

    Returns:
        The fitted parameters with their standard errors, and the fitted problem.

    Example:
        >>> p = np.array([0.6, 0.7, 0.8, 0.9])
        >>> data = rq.solve(problem).quantile(p)
        >>> fit = rq.calibrate(problem.replace(theta=0.6), lambda s: s.quantile(p), data, "theta")
        >>> round(float(fit.parameters["theta"]), 6)
        0.25
    """
    check_problem(problem)
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves((problem, data, weights))):
        raise ValueError("calibrate cannot run inside jit, vmap or grad; call it in a loop")
    _check_options(observe, optimiser, max_steps)
    if not (names := parameter_names(problem, free)):
        raise ValueError("free is empty; name a parameter, such as 'alpha'")
    problem = in_one_precision(problem)
    if starts is None:
        starts = _DEFAULT_STARTS if optimiser is None else _OPTAX_STARTS
    if max_steps is None:
        max_steps = _DEFAULT_MAX_STEPS if optimiser is None else _OPTAX_MAX_STEPS
    given, more = given_starts(problem, names, starts)
    has_scale = all(is_finite(problem, name) for name in names)
    coordinates = Coordinates.of(problem if has_scale else given[0], names)
    misfit = Misfit(problem, solver, observe, data, weights, coordinates)

    def iterates_from(point: Evaluation) -> Iterator[Progress]:
        if point.failed:
            return iter(())
        if optimiser is None:
            return itertools.islice(levenberg_marquardt(misfit, point), max_steps + 1)
        return itertools.islice(optax_method(misfit, point, optimiser), max_steps + 1)

    # The first evaluation compiles, so it comes before any thread could do so a second time.
    first = misfit(coordinates.vector_of(given[0]))
    with ThreadPoolExecutor(cores(), "robustq") as pool:
        points = [first, *pool.map(misfit, map(coordinates.vector_of, given[1:]))]
        points += best_candidates(misfit, first.vector, more, pool)
        runs = run_side_by_side(list(map(iterates_from, points)), misfit.exact_loss, pool)
    if not any(runs):
        _raise_for_failure(first, _with_values(problem, coordinates, first.vector))
    fit = _fit(problem, misfit, runs, first.vector)
    _warn(fit)
    return fit


def _fit(problem: Problem, misfit: Misfit, runs: list[Run | None], start: Vector) -> Fit:
    """The result from the best of the `runs`, the first of which began at `start`."""
    ends = [run for run in runs if run is not None]
    least = min(run.last.best.loss for run in ends)
    # Of equally good ends, the earliest start's: what the data leave open then stays as given.
    tied = [run for run in ends if _as_good(misfit, run.last.best.loss, least)]
    chosen = next((run for run in tied if run.last.converged), tied[0])
    point = _simplest_equivalent(misfit, chosen.last.best, start)
    model, coordinates = LinearModel(misfit, point), misfit.coordinates
    fitted = _with_values(problem, coordinates, point.vector)

    def array(values: Any) -> jax.Array:
        with np.errstate(over="ignore"):
            return jax.device_put(np.asarray(values, misfit.dtype))

    errors = coordinates.by_name(model.standard_errors())
    unidentified = coordinates.by_name(model.unidentified())
    return Fit(
        parameters={name: paths.get(fitted, name) for name in coordinates.shapes},
        standard_errors={name: array(error) for name, error in errors.items()},
        unidentified=tuple(name for name, entries in unidentified.items() if entries.any()),
        loss=array(point.loss),
        converged=chosen.last.converged,
        history=array(chosen.history),
        start_losses=array([run.last.best.loss if run else np.nan for run in runs]),
        data=array(misfit.data),
        fitted=array(point.fitted),
        problem=fitted,
    )


def _as_good(misfit: Misfit, loss: float, other: float) -> bool:
    """Whether `loss` is no more than `other`, to half the digits or to the solver's error."""
    return loss <= other * (1 + np.sqrt(misfit.eps)) + misfit.exact_loss


def _simplest_equivalent(misfit: Misfit, point: Evaluation, start: Vector) -> Evaluation:
    """An equally good point that keeps the start's signs, and lies on any bound that it is near.

    Only |θ| matters, so a run may well cross over to -θ.
    """
    coordinates, near = misfit.coordinates, misfit.eps**_NEAR_BOUND_EXPONENT
    for index, entry in enumerate(point.vector):
        bounds = coordinates.lower[index], coordinates.upper[index]
        values = [bound for bound in bounds if 0 < abs(entry - bound) < near]
        if (entry < 0) != (start[index] < 0) and not coordinates.logarithmic[index]:
            values.append(-entry)
        for value in values:
            trial = misfit(np.where(np.arange(start.size) == index, value, point.vector))
            point = trial if _as_good(misfit, trial.loss, point.loss) else point
    return point


def _with_values(problem: Problem, coordinates: Coordinates, vector: Vector) -> Problem:
    values = coordinates.values(vector).astype(problem.x.dtype)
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


def _raise_for_failure(first: Evaluation, problem: Problem) -> None:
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
