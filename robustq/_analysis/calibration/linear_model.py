"""The misfit linearised at a point: what the data determine, the best step, standard errors."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import lsq_linear

from .coordinates import Order, Vector
from .misfit import Evaluation, Misfit

# A column of the Jacobian is right to about eps^0.45 of its own size (1e-7 in float64), and to
# eps^0.58 (1e-9) of the observations' size. Both leave a margin over the solver's usual error.
_RELATIVE_ERROR_EXPONENT, _ABSOLUTE_ERROR_EXPONENT = 0.45, 0.58
# So little damping changes no step, but gives the least-squares problem full rank.
_LEAST_DAMPING = 1e-26
# Both sides of that problem have size 1, so this is just above their rounding.
_STEP_TOLERANCE = 1e-14
# A coordinate is unidentified if so much of it lies in the directions that the data cannot see.
# The limit is ten times the error of those directions, kept within this range.
_LEAST_HIDDEN_SHARE, _MOST_HIDDEN_SHARE, _HIDDEN_SHARE_PER_ERROR = 1e-6, 0.03, 10


class LinearModel:
    """The Jacobian J, by its SVD, without the directions in which it is below its own error."""

    def __init__(self, misfit: Misfit, point: Evaluation) -> None:
        self._point, self._coordinates = point, misfit.coordinates
        self._radius = self._coordinates.trust_radius(point.vector)
        observed_size = misfit.data_norm + point.loss**0.5
        self._column_errors = (
            misfit.eps**_RELATIVE_ERROR_EXPONENT * np.linalg.norm(point.jacobian, axis=0)
            + misfit.eps**_ABSOLUTE_ERROR_EXPONENT * observed_size / self._radius
            + np.finfo(float).tiny
        )
        # In units of each column's error, a singular value below 1 cannot be told from 0.
        scaled = point.jacobian / self._column_errors
        left, singular_values, right = np.linalg.svd(scaled, full_matrices=False)
        seen = singular_values > 1
        self._singular_values, self._directions = singular_values[seen], right[seen]
        # J and the residuals are taken in the basis of the left singular vectors that remain.
        self._basis = left[:, seen].T
        self._jacobian = singular_values[seen, None] * right[seen] * self._column_errors

    @property
    def rank(self) -> int:
        """The number of directions that the data determine."""
        return self._singular_values.size

    def step(self, damping: float, through: Evaluation | None = None) -> tuple[Vector, float]:
        """Where the damped Gauss-Newton step leads, and the fall in the loss that it predicts.

        The step d minimises |r + J d|² + `damping` · |J|² · |d / radius|², within the domain and
        the trust radius. With `through`, the model keeps J and is shifted to be exact there.
        """
        vector, through = self._point.vector, through or self._point
        residuals = self._basis @ through.residuals - self._jacobian @ (through.vector - vector)
        if not residuals.any():
            return vector, 0.0
        weights = (
            np.linalg.norm(self._jacobian) * max(damping, _LEAST_DAMPING) ** 0.5 / self._radius
        )
        matrix = np.vstack([self._jacobian, np.diag(weights)])
        wanted = np.append(-residuals, np.zeros(vector.size))
        # If the best step would put two values in the wrong order, the best that does not makes
        # them equal.
        ties: list[Order] = []
        target = self._best_target(matrix, wanted, ties)
        while broken := [o for o in self._coordinates.broken_orders(target) if o not in ties]:
            ties.append(broken[0])
            target = self._best_target(matrix, wanted, ties)
        change = self._jacobian @ (target - vector)
        return target, float(-change @ (2 * residuals + change))

    def _best_target(
        self, matrix: Float[np.ndarray, "rows free"], wanted: np.ndarray, ties: list[Order]
    ) -> Vector:
        """The t within bounds that minimises |`matrix` (t - v) - `wanted`|, given the `ties`."""
        vector, unit = self._point.vector, self._coordinates.unit
        lower = np.maximum(self._coordinates.lower, vector - self._radius)
        upper = np.minimum(self._coordinates.upper, vector + self._radius)
        # t = expansion @ (the entries that are kept): in a tie, the lesser follows the greater.
        expansion, kept = np.eye(vector.size), np.ones(vector.size, bool)
        for lesser, greater in ties:
            ratio = unit[greater] / unit[lesser]
            expansion[lesser, greater], kept[lesser] = ratio, False
            lower[greater] = max(lower[greater], lower[lesser] / ratio)
            upper[greater] = min(upper[greater], upper[lesser] / ratio)
        expansion, start = expansion[:, kept], vector[kept]
        wanted = wanted - matrix @ (expansion @ start - vector)
        return expansion @ _least_squares(
            matrix @ expansion, wanted, start, lower[kept], upper[kept]
        )

    def is_minimum(self, tolerance: float, standard_errors: float) -> bool:
        """Whether the best step moves the fit by under `tolerance`, or so many standard errors."""
        variance = self._point.loss / self._point.residuals.size
        _, predicted_fall = self.step(0)
        return predicted_fall <= max(tolerance**2, standard_errors**2 * variance)

    def unidentified(self) -> Bool[np.ndarray, " free"]:
        """Which coordinates move along some direction that leaves the observations as they are."""
        squared_share = 1 - np.sum(self._directions**2, axis=0)
        # An error of 1 in the scaled Jacobian turns its directions by 1 / the least singular value.
        error = 1 / self._singular_values.min(initial=np.inf)
        limit = min(_LEAST_HIDDEN_SHARE + _HIDDEN_SHARE_PER_ERROR * error, _MOST_HIDDEN_SHARE)
        return squared_share > limit**2

    def standard_errors(self) -> Vector:
        """The roots of the diagonal of s² (JᵀJ)⁻¹, in the parameters' own units.

        They are NaN if no observation is left over to estimate the noise s from.
        """
        degrees_of_freedom = self._point.residuals.size - self.rank
        noise = (self._point.loss / degrees_of_freedom) ** 0.5 if degrees_of_freedom else np.nan
        inverse = self._directions / self._singular_values[:, None]
        errors = noise * np.linalg.norm(inverse, axis=0) / self._column_errors
        errors *= self._coordinates.slopes(self._point.vector)
        return np.where(self.unidentified(), np.inf, errors)


def _least_squares(
    matrix: np.ndarray, wanted: np.ndarray, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The t that minimises |`matrix` (t - `start`) - `wanted`|, exactly on any bound it meets."""
    # The tolerance of lsq_linear is absolute, so both sides are brought to a size of 1.
    matrix_norm, wanted_norm = np.linalg.norm(matrix), np.linalg.norm(wanted)
    scale = wanted_norm / matrix_norm
    bounds = (lower - start) / scale, (upper - start) / scale
    found = lsq_linear(
        matrix / matrix_norm, wanted / wanted_norm, bounds, method="bvls", tol=_STEP_TOLERANCE
    )
    inside = np.clip(start + scale * found.x, lower, upper)
    return np.select([found.active_mask < 0, found.active_mask > 0], [lower, upper], inside)
