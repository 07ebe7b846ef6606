"""Counting how a sweep's members ended, and saying why some failed."""

from collections import Counter

import numpy as np

from ..._model import paths
from ..._model.problem import Problem
from ..._solvers.status import Status
from .axes import Members


class StatusCounts:
    """How many members have ended with each status so far."""

    def __init__(self, problem: Problem, members: Members) -> None:
        self._problem, self._members = problem, members
        self._counts = Counter[int]()
        self._first_invalid = members.count

    def add(self, numbers: range, statuses: np.ndarray) -> None:
        """Count the members with these `numbers`."""
        codes, counts = np.unique(statuses.astype(int), return_counts=True)
        self._counts.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
        if (invalid := np.flatnonzero(statuses == Status.INVALID_INPUT)).size:
            self._first_invalid = min(self._first_invalid, numbers[invalid[0]])

    @property
    def failed(self) -> int:
        return self._counts.total() - self._counts[Status.SUCCESS]

    def describe_failures(self) -> str:
        """One sentence with the count and the reason for each kind of failure."""
        reasons = "; ".join(
            f"{self._counts[status]:,} with {status.name} ({self._reason(status)})"
            for status in Status
            if status != Status.SUCCESS and self._counts[status]
        )
        return f"{self.failed:,} of {self._counts.total():,} members failed and are NaN: {reasons}"

    def _reason(self, status: Status) -> str:
        if status == Status.INVALID_INPUT:
            # Building the member outside compiled code gives the error that names the parameter.
            values = self._members.values([self._first_invalid])
            try:
                paths.replace(self._problem, {name: value[0] for name, value in values.items()})
            except ValueError as error:
                return f"the first is {error}"
        return status.message
