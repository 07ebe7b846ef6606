"""Cutting a sweep into chunks: boxes of its grid that are also runs of consecutive members."""

import math
from typing import NamedTuple

import numpy as np


class Chunks(NamedTuple):
    """A grid of `shape`, tiled by boxes of `box`. Chunks are numbered in row-major order."""

    shape: tuple[int, ...]
    box: tuple[int, ...]

    @classmethod
    def of_at_most(cls, size: int, shape: tuple[int, ...]) -> "Chunks":
        """Whole last dimensions, even parts of the one before, and single steps of the rest."""
        box = []
        for length in reversed(shape):
            parts = math.ceil(length / max(size, 1))
            box.append(math.ceil(length / parts))
            size //= length
        return cls(shape, tuple(reversed(box)))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(n / step) for n, step in zip(self.shape, self.box, strict=True))

    def numbers(self) -> range:
        return range(math.prod(self.counts))

    def place(self, chunk: int) -> tuple[int, ...]:
        counts = self.counts
        return tuple(chunk // math.prod(counts[i + 1 :]) % count for i, count in enumerate(counts))

    def slices(self, chunk: int) -> tuple[slice, ...]:
        steps = zip(self.place(chunk), self.box, self.shape, strict=True)
        return tuple(slice(i * step, min((i + 1) * step, length)) for i, step, length in steps)

    def extent(self, chunk: int) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.slices(chunk))

    def members(self, chunk: int) -> range:
        first = int(np.ravel_multi_index([side.start for side in self.slices(chunk)], self.shape))
        return range(first, first + math.prod(self.extent(chunk)))
