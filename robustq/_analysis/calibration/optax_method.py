"""Minimising the misfit with any of optax's optimisers."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .coordinates import Vector
from .linear_model import LinearModel
from .misfit import Evaluation, Misfit
from .runs import Progress

# A first-order method closes in slowly, so it may stop 100 times further off than the default one.
_STANDARD_ERRORS_AT_MINIMUM, _SOLVER_ERRORS_AT_MINIMUM = 1e-3, 100
# A step that still fails at a billionth of its length has nowhere to go.
_MAX_HALVINGS = 30


class _LineSearchError(Exception):
    """The optimiser asks for the loss at points of its own."""


def optax_method(misfit: Misfit, point: Evaluation, optimiser: Any) -> Iterator[Progress]:
    """The optimiser's iterates from `point`, each projected back into the domain."""
    best, update = point, _compiled_update(optimiser)
    with _for_optax(misfit):
        state = optimiser.init(jnp.asarray(point.vector, misfit.dtype))
    while True:
        converged = point is best and _is_minimum(misfit, point)
        yield Progress(best, point.loss, converged)
        if converged:
            return
        with _for_optax(misfit):
            numbers = point.vector, point.loss, _gradient(misfit, point)
            arguments = [jnp.asarray(each, misfit.dtype) for each in numbers]
            try:
                step, state = update(state, *arguments)
            except _LineSearchError:
                # Left uncompiled, a line search calls the compiled solver and needs no copy of it.
                update = jax.disable_jit()(functools.partial(_update, optimiser, _loss(misfit)))
                step, state = update(state, *arguments)
        trials = (
            misfit(misfit.coordinates.clip(point.vector + np.asarray(step, float) / 2**halvings))
            for halvings in range(_MAX_HALVINGS)
        )
        if (following := next((trial for trial in trials if not trial.failed), None)) is None:
            return
        point = following
        best = point if point.loss <= best.loss else best


def _is_minimum(misfit: Misfit, point: Evaluation) -> bool:
    tolerance = _SOLVER_ERRORS_AT_MINIMUM * misfit.solver_error
    return LinearModel(misfit, point).is_minimum(tolerance, _STANDARD_ERRORS_AT_MINIMUM)


@contextlib.contextmanager
def _for_optax(misfit: Misfit) -> Iterator[None]:
    """The caller's precision, and the mixing of types that optax relies on."""
    with misfit.precision(), jax.numpy_dtype_promotion("standard"):
        yield


def _update(
    optimiser: Any, loss: Any, state: Any, vector: Array, value: Array, gradient: Array
) -> Any:
    import optax  # slow to import, and the default search does without

    update = optax.with_extra_args_support(optimiser).update
    return update(gradient, state, vector, value=value, grad=gradient, value_fn=loss)


@functools.lru_cache(maxsize=8)
def _compiled_update(optimiser: Any) -> Callable[..., Any]:
    """The update for an optimiser with no line search; for any other it raises when called."""

    def no_loss(_: Array) -> Array:
        raise _LineSearchError

    return jax.jit(functools.partial(_update, optimiser, no_loss))


def _gradient(misfit: Misfit, point: Evaluation) -> Vector:
    """The gradient of the loss, without the parts that push against a bound."""
    gradient, coordinates = 2 * point.residuals @ point.jacobian, misfit.coordinates
    at_bound = np.where(
        gradient > 0, point.vector <= coordinates.lower, point.vector >= coordinates.upper
    )
    return np.where(at_bound, 0, gradient)


def _loss(misfit: Misfit) -> Any:
    """The loss as a function that JAX can differentiate, though not compile."""

    def evaluate(vector: Float[Array, " free"]) -> tuple[Array, Array]:
        # A new thread is outside the line search's transformations and settings.
        with ThreadPoolExecutor(1, "robustq") as outside:
            point = outside.submit(
                misfit, misfit.coordinates.clip(np.asarray(vector, float))
            ).result()
        if point.failed:
            return jnp.asarray(jnp.inf, vector.dtype), jnp.zeros_like(vector)
        return jnp.asarray(point.loss, vector.dtype), jnp.asarray(
            _gradient(misfit, point), vector.dtype
        )

    def with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[0]

    loss = jax.custom_jvp(lambda vector: evaluate(vector)[0])
    loss.defjvp(with_tangent)
    return loss
