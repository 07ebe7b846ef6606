"""Searching with an optax optimiser."""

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
from .linear import LinearModel
from .misfit import Misfit, Point
from .searches import Progress


class _LineSearchError(Exception):
    """The optimiser asks for the loss at points of its own."""


def descent(misfit: Misfit, point: Point, optimiser: Any) -> Iterator[Progress]:
    """The optimiser's steps, each projected back into the domain."""
    best, update = point, _compiled(optimiser)
    with _for_optax(misfit):
        state = optimiser.init(jnp.asarray(point.u, misfit.dtype))
    while True:
        arrived = point is best and LinearModel(misfit, point).is_minimum(100 * misfit.floor, 1e-3)
        yield Progress(best, point.loss, arrived)
        if arrived:
            return
        with _for_optax(misfit):
            numbers = point.u, point.loss, _gradient(misfit, point)
            arguments = [jnp.asarray(each, misfit.dtype) for each in numbers]
            try:
                step, state = update(state, *arguments)
            except _LineSearchError:
                # Left uncompiled, a line search calls the compiled solver and needs no copy of it.
                update = jax.disable_jit()(functools.partial(_update, optimiser, _loss(misfit)))
                step, state = update(state, *arguments)
        trials = (
            misfit(misfit.coordinates.clip(point.u + np.asarray(step, float) / 2**halvings))
            for halvings in range(30)
        )
        if (following := next((trial for trial in trials if not trial.failed), None)) is None:
            return
        point = following
        best = point if point.loss <= best.loss else best


@contextlib.contextmanager
def _for_optax(misfit: Misfit) -> Iterator[None]:
    with misfit.precision(), jax.numpy_dtype_promotion("standard"):
        yield


def _update(optimiser: Any, loss: Any, state: Any, u: Array, value: Array, gradient: Array) -> Any:
    import optax  # slow to import, and the default search does without

    update = optax.with_extra_args_support(optimiser).update
    return update(gradient, state, u, value=value, grad=gradient, value_fn=loss)


@functools.lru_cache(maxsize=8)
def _compiled(optimiser: Any) -> Callable[..., Any]:
    def no_loss(_: Array) -> Array:
        raise _LineSearchError

    return jax.jit(functools.partial(_update, optimiser, no_loss))


def _gradient(misfit: Misfit, point: Point) -> Vector:
    """That of the loss, without the parts that push against a bound."""
    gradient, coordinates = 2 * point.residuals @ point.jacobian, misfit.coordinates
    held = np.where(gradient > 0, point.u <= coordinates.lower, point.u >= coordinates.upper)
    return np.where(held, 0, gradient)


def _loss(misfit: Misfit) -> Any:
    """The loss as a function that JAX can differentiate, though not compile."""

    def evaluate(u: Float[Array, " free"]) -> tuple[Array, Array]:
        # A new thread is outside the line search's transformations and settings.
        with ThreadPoolExecutor(1, "robustq") as outside:
            point = outside.submit(misfit, misfit.coordinates.clip(np.asarray(u, float))).result()
        if point.failed:
            return jnp.asarray(jnp.inf, u.dtype), jnp.zeros_like(u)
        return jnp.asarray(point.loss, u.dtype), jnp.asarray(_gradient(misfit, point), u.dtype)

    def with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[0]

    loss = jax.custom_jvp(lambda u: evaluate(u)[0])
    loss.defjvp(with_tangent)
    return loss
