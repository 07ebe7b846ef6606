"""The differences between a model and the data, and their Jacobian, at any point."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float, PyTree

from ..._model import paths
from ..._model.problem import Problem
from ..._numerics.arrays import unmasked
from ..._solvers.solution import AbstractSolver, Solution
from ..._solvers.solve import solve
from ..._solvers.status import Status
from ..._xla.tracing import recording
from ..sensitivities import Names, differentiate, real_arrays
from .coordinates import Coordinates, Vector

Observations = Float[np.ndarray, " observations"]

# A solve is right to about 70% of the digits: 1e-11 in float64, and 1e-5 in float32.
_SOLVER_ERROR_EXPONENT = 0.7


class Evaluation(NamedTuple):
    """The model at one `vector` of coordinates.

    `residuals` and `jacobian` have a row for each observation with a weight above 0, scaled so that
    `loss` is the sum of the squared residuals. It is NaN if the model cannot be evaluated here.
    """

    vector: Vector
    fitted: Observations
    residuals: Float[np.ndarray, " counted"]
    jacobian: Float[np.ndarray, "counted free"]
    loss: float
    status: int

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.loss)


class Misfit:
    """`observe` against `data`, as a function of the coordinates. Threads may share one.

    Attributes:
        data: The observations, as one flat array.
        data_norm: Their weighted root mean square.
        solver_error: The norm of the residuals that the solver's own error accounts for.
        exact_loss: The loss of a fit that is exact, given such an error in it and in the data.
    """

    def __init__(
        self,
        problem: Problem,
        solver: AbstractSolver,
        observe: Callable[[Solution], PyTree],
        data: PyTree,
        weights: PyTree | None,
        coordinates: Coordinates,
    ) -> None:
        self.coordinates, self.dtype = coordinates, problem.x.dtype
        self._x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        self._model, shapes = _recorded_model(problem, solver, observe, tuple(coordinates.shapes))
        self.data = _flat("data", data, shapes, broadcast=False)
        flat = np.ones_like(self.data) if weights is None else _flat("weights", weights, shapes)
        _check(self.data, flat)
        self._counted = flat > 0
        relative = flat[self._counted] / flat.max()
        self._root_weights = np.sqrt(relative / relative.sum())
        self.data_norm = float(np.linalg.norm(self._root_weights * self.data[self._counted]))
        self.eps = float(np.finfo(self.dtype).eps)
        self.solver_error = self.eps**_SOLVER_ERROR_EXPONENT * self.data_norm
        self.exact_loss = (2 * self.solver_error) ** 2

    def __call__(self, vector: Vector) -> Evaluation:
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.coordinates.by_name(self.coordinates.values(vector).astype(self.dtype))
            with self.precision():
                outputs = self._model(*values.values())
            status, fitted = int(outputs.status), _joined(outputs.observed)
            slopes = np.hstack(
                [_joined(outputs.slopes[name]).reshape(fitted.size, -1) for name in values]
            )
            residuals = self._root_weights * (fitted - self.data)[self._counted]
            jacobian = (
                self._root_weights[:, None]
                * slopes[self._counted]
                * self.coordinates.slopes(vector)
            )
            usable = status == Status.SUCCESS and np.isfinite(jacobian).all()
            loss = float(residuals @ residuals) if usable else np.nan
        return Evaluation(vector, fitted, residuals, jacobian, loss, status)

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """The caller's float64 setting, which another thread does not inherit."""
        return jax.enable_x64(self._x64)


class _Outputs(NamedTuple):
    """One evaluation of the model. `slopes` has, by name, the derivatives of `observed`."""

    status: Array
    observed: PyTree
    slopes: dict[str, PyTree]


def _recorded_model(
    problem: Problem,
    solver: AbstractSolver,
    observe: Callable[[Solution], PyTree],
    names: Names,
) -> tuple[Callable[..., _Outputs], PyTree]:
    """A function from the free parameters to the `_Outputs`; and the observations' shapes.

    It replays a record of the calls that the model and its derivatives make, which is quicker than
    differentiating anew. The record is not compiled whole. So the solve in it runs the executable
    that `solve` has, whatever `observe` is and whatever values it closes over.
    """

    def model(problem: Problem) -> tuple[PyTree, tuple[Array, PyTree]]:
        solution = solve(problem, solver, throw=False)
        observed = real_arrays(observe(solution), "observe")
        return observed, (solution.status, observed)

    def with_slopes(*values: Array) -> _Outputs:
        changed = paths.replace(problem, dict(zip(names, values, strict=True)))
        slopes, (status, observed) = differentiate(model, changed, names)
        return _Outputs(status, observed, slopes)

    record, shapes = jax.make_jaxpr(recording(with_slopes), return_shape=True)(
        *(paths.get(problem, name) for name in names)
    )
    replay, structure = jaxpr_as_fun(record), jax.tree.structure(shapes)
    return lambda *values: structure.unflatten(replay(*values)), shapes.observed


def _joined(arrays: PyTree) -> np.ndarray:
    """All the numbers in a pytree of JAX's arrays, as one vector."""
    return np.concatenate([np.asarray(array).ravel() for array in jax.tree.leaves(arrays)])


def _flat(label: str, given: Any, shapes: PyTree, broadcast: bool = True) -> Observations:
    """`given` as one vector, if it is laid out as the observations are."""
    wanted, structure = jax.tree.flatten(shapes)
    got = f"{given!r:.80}"
    with contextlib.suppress(TypeError, ValueError):
        arrays = [
            np.asarray(unmasked(part), dtype=np.float64) for part in structure.flatten_up_to(given)
        ]
        got = f"shape {' and '.join(str(array.shape) for array in arrays)}"
        pairs = list(zip(arrays, wanted, strict=True))
        if all(a.shape == like.shape or (broadcast and a.size == 1) for a, like in pairs):
            return np.concatenate([np.resize(a, like.size) for a, like in pairs])
    raise ValueError(
        f"{label} must be numbers laid out as observe's result, which has shape "
        f"{' and '.join(str(like.shape) for like in wanted)}; got {got}"
    )


def _check(data: Observations, weights: Observations) -> None:
    if not data.size:
        raise ValueError("there is no data: observe's result is empty")
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise ValueError(f"weights must be finite, 0 or more, and not all 0; got {weights!r:.80}")
    if (bad := np.flatnonzero(~np.isfinite(data) & (weights > 0))).size:
        raise ValueError(
            f"data holds {bad.size:,} missing or infinite values, the first at position {bad[0]}; "
            f"leave them out, or give them a weight of 0"
        )
