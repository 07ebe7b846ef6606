"""Counting how a sweep's members ended, and saying why some failed."""

from collections import Counter

import numpy as np

from ..._model import paths
from ..._model.problem import Problem
from ..._solvers.status import Status
from .axes import Members


class Tally:
    """The statuses seen so far."""

    def __init__(self, problem: Problem, members: Members) -> None:
        self._problem, self._members = problem, members
        self._counts, self._first_invalid = Counter[int](), members.count

    def add(self, numbers: range, status: np.ndarray) -> None:
        codes, firsts, counts = np.unique(status.astype(int), return_index=True, return_counts=True)
        for code, first, count in zip(codes.tolist(), firsts, counts.tolist(), strict=True):
            self._counts[code] += count
            if code == Status.INVALID_INPUT:
                self._first_invalid = min(self._first_invalid, numbers[first])

    @property
    def seen(self) -> int:
        return self._counts.total()

    @property
    def failed(self) -> int:
        return self.seen - self._counts[Status.SUCCESS]

    def report(self) -> str:
        reasons = [
            f"{self._counts[status]:,} with {status.name} ({self._reason(status)})"
            for status in Status
            if status != Status.SUCCESS and self._counts[status]
        ]
        return f"{self.failed:,} of {self.seen:,} members failed and are NaN: {'; '.join(reasons)}"

    def _reason(self, status: Status) -> str:
        if status == Status.INVALID_INPUT:
            values = self._members.values(range(self._first_invalid, self._first_invalid + 1))
            try:
                paths.replace(self._problem, {name: value[0] for name, value in values.items()})
            except ValueError as error:
                return f"the first is {error}"
        return status.message
