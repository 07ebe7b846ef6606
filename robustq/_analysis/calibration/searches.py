"""The default search. A search yields after every step, so that several can run side by side."""

from collections.abc import Iterator
from typing import NamedTuple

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
