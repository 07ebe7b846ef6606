"""Choosing where searches start, and running them side by side."""

import dataclasses
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..._model import paths
from ..._model.problem import Problem
from .coordinates import Coordinates, Vector
from .linear import LinearModel
from .misfit import Misfit, Point
from .searches import Progress

MAX_STARTS = 1000
_CANDIDATES_PER_START = 8


def origins_of(problem: Problem, coordinates: Coordinates, starts: Any) -> tuple[list[Vector], int]:
    """The starts that the caller gives, and how many more are to be found."""
    if isinstance(starts, int | np.integer) and 1 <= starts <= MAX_STARTS:
        return [coordinates.locate(problem)], int(starts) - 1
    if not (
        isinstance(starts, list | tuple)
        and 1 <= len(starts) <= MAX_STARTS
        and all(isinstance(start, Mapping) for start in starts)
    ):
        raise ValueError(
            f"starts must be a number from 1 to {MAX_STARTS:,}, or a list of dictionaries such as "
            f"[{{'alpha': 0.1}}, {{'alpha': 0.9}}], got {starts!r:.80}"
        )
    free = [paths.resolve(problem, name) for name in coordinates.shapes]
    for name, value in (item for start in starts for item in start.items()):
        if not any(paths.resolve(problem, name)[: len(path)] == path for path in free):
            raise ValueError(f"a start sets {name!r}, which is not free; set it in the problem")
        if np.shape(value) != (shape := paths.get(problem, name).shape):
            raise ValueError(f"a start's {name!r} must have shape {shape}, got {value!r:.80}")
    return [coordinates.locate(paths.replace(problem, start)) for start in starts], 0


def promising(misfit: Misfit, around: Vector, count: int, pool: Executor) -> list[Point]:
    """The best `count` of many points spread `around` the first start.

    Those where the data see most parameters come first. Where the payoff is wholly flat, as it is
    for a small θ, the loss is low but gives no direction.
    """

    def merit(u: Vector) -> tuple[float, float]:
        point = misfit(u)
        return (np.inf, 0) if point.failed else (-LinearModel(misfit, point).rank, point.loss)

    candidates = misfit.coordinates.spread(around, _CANDIDATES_PER_START * count)
    merits = list(pool.map(merit, candidates))
    best = sorted(range(len(merits)), key=merits.__getitem__)[:count]
    return list(pool.map(misfit, [candidates[number] for number in best]))


@dataclasses.dataclass
class Run:
    """Where one search stands, and the losses on its way."""

    last: Progress
    history: list[float]


def side_by_side(
    searches: list[Iterator[Progress]], floor: float, pool: Executor
) -> list[Run | None]:
    """Advance every search a step at a time. After an exact fit, only the first goes on."""
    runs: list[Run | None] = [None] * len(searches)
    active, exact = list(range(len(searches))), False
    while active:
        each = pool.map if len(active) > 1 else map
        steps = list(each(lambda number: next(searches[number], None), active))
        going = {n: step for n, step in zip(active, steps, strict=True) if step is not None}
        for number, step in going.items():
            run = runs[number] = runs[number] or Run(step, [])
            run.last = step
            run.history.append(step.loss)
            exact |= step.converged and step.loss <= 4 * floor**2
        active = [number for number in going if number == 0 or not exact]
    return runs
