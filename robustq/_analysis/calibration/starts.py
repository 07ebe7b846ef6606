"""Choosing the points that runs start from."""

import heapq
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..._model import paths
from ..._model.problem import Problem
from ..sensitivities import Names
from .coordinates import Coordinates, Vector
from .linear_model import LinearModel
from .misfit import Evaluation, Misfit

MAX_STARTS = 1000
"""Far more than a fit of a few parameters needs; a greater number is likelier a slip."""

# A candidate costs one solve and a run about ten, so choosing takes no longer than running.
_CANDIDATES_PER_START = 8
# Some candidates suit a fair guess, and others one that is wrong by orders of magnitude.
_LEAST_FACTOR, _GREATEST_FACTOR = 3, 300
# A θ of 0.01 may well be 30 times too small, but one of 0.5 is not. So a parameter grows only to
# the size of the largest number in its part, or by this factor.
_LEAST_GROWTH = 5


def given_starts(problem: Problem, names: Names, starts: Any) -> tuple[list[Problem], int]:
    """The problems that the caller gives as starts, and how many more are to be found."""
    if isinstance(starts, int | np.integer) and 1 <= starts <= MAX_STARTS:
        given, more = [problem], int(starts) - 1
    else:
        given, more = _listed_starts(problem, names, starts), 0
    for name in names:
        if not all(is_finite(start, name) for start in given):
            raise ValueError(
                f"{name!r} is infinite, so no fit can start there; set it to a number, in the "
                f"problem or in starts"
            )
    return given, more


def is_finite(problem: Problem, name: str) -> bool:
    return bool(np.isfinite(np.asarray(paths.get(problem, name))).all())


def _listed_starts(problem: Problem, names: Names, starts: Any) -> list[Problem]:
    if not (
        isinstance(starts, list | tuple)
        and 1 <= len(starts) <= MAX_STARTS
        and all(isinstance(start, Mapping) for start in starts)
    ):
        raise ValueError(
            f"starts must be a number from 1 to {MAX_STARTS:,}, or a list of dictionaries such as "
            f"[{{'alpha': 0.1}}, {{'alpha': 0.9}}], got {starts!r:.80}"
        )
    free = [paths.resolve(problem, name) for name in names]
    for name, value in (item for start in starts for item in start.items()):
        if not any(paths.resolve(problem, name)[: len(path)] == path for path in free):
            raise ValueError(f"a start sets {name!r}, which is not free; set it in the problem")
        if np.shape(value) != (shape := paths.get(problem, name).shape):
            raise ValueError(f"a start's {name!r} must have shape {shape}, got {value!r:.80}")
    return [paths.replace(problem, start) for start in starts]


def best_candidates(misfit: Misfit, around: Vector, count: int, pool: Executor) -> list[Evaluation]:
    """The best `count` of many points spread `around` the first start.

    Those where the data determine most parameters come first. Where the payoff is wholly flat, as
    it is for a small θ, the loss is low but gives no direction.
    """

    def ranking(point: Evaluation) -> tuple[float, float]:
        return (np.inf, 0) if point.failed else (-LinearModel(misfit, point).rank, point.loss)

    if count == 0:
        return []
    candidates = _latin_hypercube(misfit.coordinates, around, _CANDIDATES_PER_START * count)
    return heapq.nsmallest(count, pool.map(misfit, candidates), key=ranking)


def _latin_hypercube(coordinates: Coordinates, around: Vector, count: int) -> list[Vector]:
    """Fixed points that cover each bounded domain, and multiply other values by various factors."""
    from scipy.stats import qmc  # slow to import, and a single start does without

    shares = qmc.LatinHypercube(around.size, scramble=False, rng=0).random(count)
    signed_shares = 2 * shares - 1
    log_factors = np.linspace(np.log(_LEAST_FACTOR), np.log(_GREATEST_FACTOR), count)[:, None]
    log_growth = np.log(np.maximum(coordinates.part_size, _LEAST_GROWTH))
    capped = np.where(signed_shares > 0, np.minimum(log_factors, log_growth), log_factors)
    points = np.where(around == 0, signed_shares, around * np.exp(signed_shares * capped))
    points = np.where(coordinates.logarithmic, around + signed_shares * log_factors, points)
    width = coordinates.upper - coordinates.lower
    bounded = np.isfinite(width)
    points[:, bounded] = coordinates.lower[bounded] + shares[:, bounded] * width[bounded]
    return [coordinates.clip(point) for point in points]
