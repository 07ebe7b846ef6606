"""Advancing the runs from several starts side by side."""

import dataclasses
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import NamedTuple

from .misfit import Evaluation


class Progress(NamedTuple):
    """What a method yields before each step and after the last.

    Attributes:
        best: The point with the least loss so far.
        loss: The loss where the method now stands, which may be higher.
        converged: Whether `best` is a minimum.
    """

    best: Evaluation
    loss: float
    converged: bool


@dataclasses.dataclass
class Run:
    """The latest iterate from one start, and the losses on the way there."""

    last: Progress
    history: list[float]


def run_side_by_side(
    methods: list[Iterator[Progress]], exact_loss: float, pool: Executor
) -> list[Run | None]:
    """Advance every method a step at a time, until all end. One that yields nothing gives None.

    No run can beat one that reaches `exact_loss`. From then on only the first goes on, because it
    is preferred if it does as well.
    """
    runs: list[Run | None] = [None] * len(methods)
    active, is_exact = list(range(len(methods))), False
    while active:
        apply = pool.map if len(active) > 1 else map
        iterates = list(apply(lambda number: next(methods[number], None), active))
        going = {n: each for n, each in zip(active, iterates, strict=True) if each is not None}
        for number, iterate in going.items():
            run = runs[number] = runs[number] or Run(iterate, [])
            run.last = iterate
            run.history.append(iterate.loss)
            is_exact |= iterate.converged and iterate.loss <= exact_loss
        active = [number for number in going if number == 0 or not is_exact]
    return runs
