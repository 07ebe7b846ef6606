"""The default method: Gauss-Newton steps within the domain, damped until they lower the loss.

Not SciPy's `least_squares`: on 64 trial fits it found the best minimum in 56, and this in 62.
Nor optimistix's: that compiles the solver again for each model, so a first fit takes 3 times as
long, though a repeated one takes a tenth.
"""

from collections.abc import Iterator

from .linear_model import LinearModel
from .misfit import Evaluation, Misfit
from .runs import Progress

# A step of so few standard errors changes no digit that the data support.
_STANDARD_ERRORS_AT_MINIMUM = 1e-5
# Marquardt's usual first damping. Below the least, damping is lost in rounding.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-20
# The gain ratio is the fall in the loss over the predicted fall. These are the textbook's levels
# for a step that is accepted, and for a fair and a good one.
_ACCEPTED_GAIN, _FAIR_GAIN, _GOOD_GAIN = 1e-3, 0.25, 0.75
# Below this gain, the curvature that the model lacks is worth a second solve.
_GAIN_FOR_CORRECTION = 0.5
# The loss is right to about three quarters of its digits.
_LOSS_ERROR_EXPONENT = 0.75
# A predicted fall this many times the loss's error gives a gain ratio that is right to 1%.
_CLEAR_MARGIN = 100


def levenberg_marquardt(misfit: Misfit, point: Evaluation) -> Iterator[Progress]:
    """The iterates from `point`, each with a lower loss than the last."""
    damping = _FIRST_DAMPING
    while True:
        model = LinearModel(misfit, point)
        if model.is_minimum(misfit.solver_error, _STANDARD_ERRORS_AT_MINIMUM):
            yield Progress(point, point.loss, converged=True)
            return
        loss_error = max(misfit.solver_error**2, misfit.eps**_LOSS_ERROR_EXPONENT * point.loss)
        damping = _lowered_until_clear(model, damping, loss_error)
        growth, last_trial_failed = 4.0, False  # The factor doubles with each rejected step.
        while True:
            target, predicted_fall = model.step(damping)
            if predicted_fall <= loss_error:
                # No step helps: a minimum, often on a kink, unless failed solves bar the way.
                yield Progress(point, point.loss, converged=not last_trial_failed)
                return
            trial = misfit(target)
            if (point.loss - trial.loss) / predicted_fall < _GAIN_FOR_CORRECTION:
                # A second-order correction, which goes much further in a curved valley.
                corrected = misfit(model.step(damping, through=trial)[0])
                trial = corrected if corrected.loss < trial.loss else trial
            gain = (point.loss - trial.loss) / predicted_fall
            if gain > _ACCEPTED_GAIN:
                break
            damping = max(damping, _LEAST_DAMPING) * growth
            growth, last_trial_failed = 2 * growth, trial.failed
        yield Progress(point, point.loss, converged=False)
        point, damping = trial, _damping_after_step(damping, gain)


def _damping_after_step(damping: float, gain: float) -> float:
    """Less damping where the model has predicted well, and more where it has not."""
    if gain > _GOOD_GAIN:
        return damping / 10
    return damping / 2 if gain > _FAIR_GAIN else damping * 2


def _lowered_until_clear(model: LinearModel, damping: float, loss_error: float) -> float:
    """Lower the damping if it hides all that is left to gain, in weakly determined directions."""
    while damping > _LEAST_DAMPING and model.step(damping)[1] <= _CLEAR_MARGIN * loss_error:
        damping /= _CLEAR_MARGIN
    return damping
