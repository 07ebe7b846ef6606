"""Taking a law as an argument: one of robustq's, a user's subclass, or one of SciPy's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..part import with_array_leaves
from .amounts import Lomax, Weibull
from .base import AbstractDistribution
from .elementary import LogNormal, TruncatedNormal, Uniform
from .gamma import Gamma
from .samples import Empirical
from .scipy_interface import ScipyLaw, is_scipy_law, quietly
from .score_table import ScoreTable

NEGATIVE_AMOUNT = (
    "must be the law of an amount, but it can be negative; give losses as positive numbers, "
    "and put Loss(...) around the whole"
)

# SciPy's families of amounts that have a formula here, from their shapes and their scale.
_AMOUNTS: dict[str, Callable[..., AbstractDistribution]] = {
    "expon": lambda scale: Gamma(1.0, scale),  # pyright: ignore[reportArgumentType]
    "gamma": Gamma,
    "lognorm": lambda s, scale: LogNormal(math.log(scale), s),  # pyright: ignore[reportArgumentType]
    "lomax": Lomax,
    "weibull_min": Weibull,
}
# A table's scores, from -20 to 20. Linear pieces between them are right to about 1e-6 in the
# body of a law, and to 1e-4 at a probability of 1e-4 in a heavy tail.
_SCORES = 2 * np.sinh(np.linspace(-1, 1, 3001) * math.asinh(10))
# The probability beyond the last of those.
_RAREST = 3e-89
# A table ends where SciPy's quantile and distribution function disagree by this share.
_DISAGREEMENT = 1e-3
# Hazard rates this close are one: the tail is exponential.
_SAME_HAZARD = 1e-6


def as_distribution(value: Any) -> Any:
    """Convert to a law. What is none passes through, for the check to name it."""
    if isinstance(value, AbstractDistribution) or not is_scipy_law(value):
        return with_array_leaves(value)
    law = ScipyLaw.of(value)
    formula, shift = _formula(value, law)
    if formula is not None and shift == 0:
        return formula
    if law.pmf is not None:
        return _discrete(law)
    return _continuous(law, formula)


def check_distribution(label: str, value: Any) -> None:
    """Raise `ValueError` unless `value` is a law."""
    if not isinstance(value, AbstractDistribution):
        raise ValueError(
            f"{label} must be a distribution, such as Gamma(2, 1) or Empirical(losses), "
            f"got {value!r:.80}"
        )


def _formula(value: Any, law: ScipyLaw) -> tuple[Any, float]:
    """A law of robustq's, or None, and the amount to add to it that gives the SciPy law."""
    family: Any = getattr(value, "dist", value)
    name = type(family).__name__.removesuffix("_gen")
    if not type(family).__module__.startswith("scipy."):
        return None, 0
    if name in ("norm", "Normal", "StandardNormal"):
        deviation = value.std() if name == "norm" else value.standard_deviation()
        return TruncatedNormal(value.mean(), deviation, -np.inf, np.inf), 0  # pyright: ignore[reportArgumentType]
    if name in ("uniform", "Uniform"):
        return Uniform(*law.ends), 0  # pyright: ignore[reportArgumentType]
    if name not in _AMOUNTS or family is value:
        return None, 0
    shapes = [family.shapes] if family.shapes else []
    given = dict(zip([*shapes, "loc", "scale"], value.args, strict=False)) | value.kwds
    arguments = (*(given[shape] for shape in shapes), given.get("scale", 1.0))
    return _AMOUNTS[name](*map(float, arguments)), given.get("loc", 0)


def _continuous(law: ScipyLaw, formula: AbstractDistribution | None) -> ScoreTable:
    """A table of `law`. `formula` has the same tails, if there is one."""
    from scipy.special import ndtr  # Slow to import, and needed only with a SciPy law.

    z, values = _SCORES, law.at_scores(_SCORES)
    ends = np.where(z <= 0, *law.ends)
    with quietly():
        chances = np.concatenate([law.cdf(values[z <= 0]), law.sf(values[z > 0])])
    # Near a finite end, rounding in the value itself spoils the comparison, and does no harm.
    agrees = np.isfinite(ends) | (np.abs(chances / ndtr(-np.abs(z)) - 1) < _DISAGREEMENT)
    good, middle = agrees & np.isfinite(values), z.size // 2
    first = middle + 1 - np.logical_and.accumulate(good[middle::-1]).sum()
    last = middle - 1 + np.logical_and.accumulate(good[middle:]).sum()
    if not first < middle < last:
        raise ValueError("SciPy gives no quantiles for this law that agree with its own cdf")
    z, values = z[first : last + 1], values[first : last + 1]
    values = np.clip(np.maximum.accumulate(values), *law.ends)
    rates = _decay_rates(z, values, law) if formula is None else formula.tail_decay_rates()
    return ScoreTable(z, values, law.ends, [float(rate) for rate in rates])  # pyright: ignore[reportArgumentType]


def _discrete(law: ScipyLaw) -> Empirical | ScoreTable:
    from scipy.special import ndtri  # Slow to import, and needed only with a SciPy law.

    bounded = np.isfinite(law.ends).all()
    values, below, above = law.atoms(0 if bounded else _RAREST)
    if law.listed is not None or (values[0], values[-1]) == law.ends:
        masses = np.where(below[1:] <= above[:-1], np.diff(below), -np.diff(above))
        return Empirical(values, masses)  # pyright: ignore[reportArgumentType]
    # An atom is a level piece between two scores.
    z = np.where(below <= above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), _RAREST))
    z = np.maximum.accumulate(z)
    rates = _decay_rates(z[1:-1], values[:-1], law)
    return ScoreTable(np.repeat(z, 2)[1:-1], np.repeat(values, 2), law.ends, rates)  # pyright: ignore[reportArgumentType]


def _decay_rates(z: np.ndarray, values: np.ndarray, law: ScipyLaw) -> list[float]:
    lower = _decay_rate(-z[::-1], -values[::-1]) if law.ends[0] == -np.inf else math.inf
    return [lower, _decay_rate(z, values) if law.ends[1] == np.inf else math.inf]


def _decay_rate(z: np.ndarray, values: np.ndarray) -> float:
    """The limit of the upper tail's hazard rate, from its values on three ever deeper stretches."""
    from scipy.special import log_ndtr  # Slow to import, and needed only with a SciPy law.

    # The table's last few points may feel its end.
    depths = -log_ndtr(-z)
    marks = 0.9 * depths[-1] / np.array([8, 4, 2, 1])
    with quietly():
        hazards = np.diff(marks) / np.diff(np.interp(marks, depths, values))
        earlier, later = np.diff(hazards)
        # Aitken's extrapolation: exact for a hazard that is a constant plus a power of the depth.
        limit = hazards[-1] - later**2 / (later - earlier)
    if abs(later) <= _SAME_HAZARD * hazards[-1]:
        return hazards[-1]
    if abs(later) < abs(earlier) and hazards[-1] / 2 < limit < 2 * hazards[-1]:
        return limit
    return 0.0 if later < 0 else math.inf
