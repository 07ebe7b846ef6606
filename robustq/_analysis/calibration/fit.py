"""The result of a calibration."""

import equinox as eqx
from jaxtyping import Array, Float

from ..._model.display import call, shown
from ..._model.problem import Problem


class Fit(eqx.Module):
    """Fitted parameters, and how far the data determine them: what `calibrate` returns.

    Attributes:
        parameters: The fitted values, by the names in `free`.
        standard_errors: By the same names and in the same units; infinite where the data cannot
            identify a parameter.
        unidentified: The names of those parameters. Their values are one choice among many.
        loss: The weighted mean of the squared differences between `fitted` and `data`.
        converged: Whether the best run ended at a minimum.
        history: The loss before each step from the best start, and after the last.
        start_losses: The loss that each start ended with; NaN if it could not be solved.
        data: The observations, as one flat array.
        fitted: What `observe` gives for the fitted problem, in the same order.
        problem: The problem with the fitted values.

    Example:
        >>> p = np.array([0.6, 0.7, 0.8, 0.9])
        >>> data = rq.solve(problem).quantile(p) + np.array([0.01, -0.01, -0.01, 0.01])
        >>> fit = rq.calibrate(problem, lambda s: s.quantile(p), data, "theta", starts=1)
        >>> print(f"{fit.parameters['theta']:.3f} ± {fit.standard_errors['theta']:.0e}")
        0.250 ± 1e-04
    """

    parameters: dict[str, Array]
    standard_errors: dict[str, Array]
    unidentified: tuple[str, ...] = eqx.field(static=True)
    loss: Float[Array, ""]
    converged: bool = eqx.field(static=True)
    history: Float[Array, " steps+1"] = eqx.field(repr=False)
    start_losses: Float[Array, " starts"] = eqx.field(repr=False)
    data: Float[Array, " observations"] = eqx.field(repr=False)
    fitted: Float[Array, " observations"] = eqx.field(repr=False)
    problem: Problem = eqx.field(repr=False)

    def __repr__(self) -> str:
        estimates = {
            name: f"{shown(value)} ± {shown(self.standard_errors[name], digits=2)}"
            for name, value in self.parameters.items()
        }
        ending = {"loss": shown(self.loss), "converged": repr(self.converged)}
        if self.unidentified:
            ending["unidentified"] = repr(self.unidentified)
        return call("Fit", estimates | ending)
