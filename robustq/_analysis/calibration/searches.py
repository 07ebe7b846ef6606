"""Searches for a least loss. Each yields after every step, so that several can run side by side."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .coordinates import Vector
from .linear import LinearModel
from .misfit import Misfit, Point


class Progress(NamedTuple):
    """The best point so far, the loss where the search stands, and whether it has arrived."""

    best: Point
    loss: float
    converged: bool


def levenberg_marquardt(misfit: Misfit, point: Point) -> Iterator[Progress]:
    """Gauss-Newton steps within the domain, damped until they lower the loss."""
    damping = 1e-3
    while True:
        model = LinearModel(misfit, point)
        if model.is_minimum(misfit.floor, 1e-5):
            yield Progress(point, point.loss, True)
            return
        growth, walled = 4.0, False
        damping = _enough_to_matter(model, damping, _noise(misfit, point))
        while True:
            target, promised = model.step(damping)
            if promised <= _noise(misfit, point):
                # No step helps: a minimum, often on a kink, unless failed solves bar the way.
                yield Progress(point, point.loss, not walled)
                return
            trial = misfit(target)
            if not trial.failed and point.loss - trial.loss < 0.5 * promised:
                # In a curved valley, a second try that allows for the bend goes much further.
                second = misfit(model.step(damping, trial)[0])
                trial = second if second.loss < trial.loss else trial
            gain = (point.loss - trial.loss) / promised
            if gain > 1e-3:
                break
            damping, growth, walled = max(damping, 1e-20) * growth, 2 * growth, trial.failed
        yield Progress(point, point.loss, False)
        point, damping = trial, damping * (0.1 if gain > 0.75 else 0.5 if gain > 0.25 else 2)


def _noise(misfit: Misfit, point: Point) -> float:
    """A change in the loss that is too small to be worth a step."""
    return max(misfit.floor**2, misfit.eps**0.75 * point.loss)


def _enough_to_matter(model: LinearModel, damping: float, noise: float) -> float:
    """Lower the damping if it hides all that is left to gain, in weakly determined directions."""
    while damping > 1e-20 and model.step(damping)[1] <= 100 * noise:
        damping /= 100
    return damping


def descent(misfit: Misfit, point: Point, optimiser: Any) -> Iterator[Progress]:
    """The steps of an optax optimiser, each projected back into the domain."""
    import optax  # slow to import, and the default search does without

    optimiser, best = optax.with_extra_args_support(optimiser), point
    loss = _for_line_searches(misfit)
    with misfit.settings():
        state = optimiser.init(jnp.asarray(point.u, misfit.dtype))
    while True:
        arrived = point is best and LinearModel(misfit, point).is_minimum(100 * misfit.floor, 1e-3)
        yield Progress(best, point.loss, arrived)
        if arrived:
            return
        # Uncompiled, a line search calls `loss` with numbers, and the solver is not compiled again.
        with misfit.settings(), jax.disable_jit(), jax.numpy_dtype_promotion("standard"):
            u, value, gradient = (
                jnp.asarray(each, misfit.dtype)
                for each in (point.u, point.loss, _gradient(misfit, point))
            )
            update, state = optimiser.update(
                gradient, state, u, value=value, grad=gradient, value_fn=loss
            )
        trials = (
            misfit(misfit.coordinates.clip(point.u + np.asarray(update, float) / 2**halvings))
            for halvings in range(30)
        )
        if (following := next((trial for trial in trials if not trial.failed), None)) is None:
            return
        point = following
        best = point if point.loss <= best.loss else best


def _gradient(misfit: Misfit, point: Point) -> Vector:
    """That of the loss, without the parts that push against a bound."""
    gradient, coordinates = 2 * point.residuals @ point.jacobian, misfit.coordinates
    held = np.where(gradient > 0, point.u <= coordinates.lower, point.u >= coordinates.upper)
    return np.where(held, 0, gradient)


def _for_line_searches(misfit: Misfit) -> Any:
    """The loss as a function that JAX can differentiate, though not compile."""

    def evaluate(u: Float[Array, " free"]) -> tuple[Array, Array]:
        point = misfit(misfit.coordinates.clip(np.asarray(u, float)))
        value, gradient = (
            (np.inf, 0 * point.u) if point.failed else (point.loss, _gradient(misfit, point))
        )
        return jnp.asarray(value, u.dtype), jnp.asarray(gradient, u.dtype)

    def with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[0]

    loss = jax.custom_jvp(lambda u: evaluate(u)[0])
    loss.defjvp(with_tangent)
    return loss
