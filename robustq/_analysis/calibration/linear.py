"""The model linearised at a point: what the data can see, the best step, and standard errors."""

import numpy as np
from jaxtyping import Bool
from scipy.optimize import lsq_linear

from .coordinates import Vector
from .misfit import Misfit, Point


class LinearModel:
    """The Jacobian without the directions in which it is no larger than its own error."""

    def __init__(self, misfit: Misfit, point: Point) -> None:
        self._point, self._coordinates = point, misfit.coordinates
        # A column is uncertain in its last digits, and by the solver's error in the observations.
        size = (misfit.size + point.loss**0.5) / self._coordinates.reach(point.u)
        norms = np.linalg.norm(point.jacobian, axis=0)
        self._error = misfit.eps**0.45 * norms + misfit.eps**0.58 * size + np.finfo(float).tiny
        left, strengths, right = np.linalg.svd(point.jacobian / self._error, full_matrices=False)
        seen = strengths > 1
        self._strengths, self._directions = strengths[seen], right[seen]
        self._matrix = strengths[seen, None] * right[seen] * self._error
        self._basis = left[:, seen].T

    @property
    def rank(self) -> int:
        return self._strengths.size

    def step(self, damping: float, through: Point | None = None) -> tuple[Vector, float]:
        """The best point in the domain and within reach, and the loss that it promises to save.

        `damping` is relative to the largest curvature; at 0 this is Gauss and Newton's step.
        With `through`, the model keeps its slopes and is shifted to be exact at that point.
        """
        u, through = self._point.u, through or self._point
        residuals = self._basis @ through.residuals - self._matrix @ (through.u - u)
        length = np.linalg.norm(residuals)
        if length == 0:
            return u, 0.0
        largest, reach = np.linalg.norm(self._matrix), self._coordinates.reach(u)
        lower = np.maximum(self._coordinates.lower, u - reach)
        upper = np.minimum(self._coordinates.upper, u + reach)
        # The tolerance of lsq_linear is absolute, so both sides are brought to a size of 1.
        unit = length / largest
        found = lsq_linear(
            np.vstack([self._matrix / largest, np.diag(max(damping, 1e-26) ** 0.5 / reach)]),
            np.append(-residuals / length, np.zeros(u.size)),
            ((lower - u) / unit, (upper - u) / unit),
            method="bvls",
            tol=1e-14,
        )
        target = np.select(
            [found.active_mask < 0, found.active_mask > 0], [lower, upper], u + unit * found.x
        )
        target = np.clip(target, lower, upper)
        change = self._matrix @ (target - u)
        return target, float(-change @ (2 * residuals + change))

    def is_minimum(self, floor: float, standard_errors: float) -> bool:
        """Whether the best step changes the fit by under `floor`, or so many standard errors."""
        variance = self._point.loss / self._point.residuals.size
        return self.step(0)[1] <= max(floor**2, standard_errors**2 * variance)

    def unidentified(self) -> Bool[np.ndarray, " free"]:
        """Which coordinates move along some direction that leaves the observations as they are."""
        hidden = 1 - np.sum(self._directions**2, axis=0)
        # An error of 1 in the scaled Jacobian turns its directions by 1 / the weakest strength.
        return hidden > min(0.03, 10 / self._strengths.min(initial=np.inf) + 1e-6) ** 2

    def standard_errors(self) -> Vector:
        """Those of the parameters themselves; NaN if no observation is left to measure noise."""
        spare = self._point.residuals.size - self.rank
        noise = (self._point.loss / spare) ** 0.5 if spare else np.nan
        spread = np.linalg.norm(self._directions / self._strengths[:, None], axis=0) / self._error
        errors = noise * spread * self._coordinates.slopes(self._point.u)
        return np.where(self.unidentified(), np.inf, errors)
