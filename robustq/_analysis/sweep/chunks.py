"""Cutting a sweep into chunks, each of which is solved as one task and stored as one file."""

import math
from typing import NamedTuple

import numpy as np

from ..._io.store import Region


class Chunks(NamedTuple):
    """An array of members of `shape`, tiled by chunks of `chunk_shape`.

    Members and chunks are both numbered in row-major order. A chunk's members are consecutive.
    """

    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]

    @classmethod
    def of_at_most(cls, size: int, shape: tuple[int, ...]) -> "Chunks":
        """Whole last dimensions, even parts of the one before, and single steps of the rest."""
        sides = []
        for length in reversed(shape):
            parts = math.ceil(length / max(size, 1))
            sides.append(math.ceil(length / parts))
            size //= length
        return cls(shape, tuple(reversed(sides)))

    def numbers(self) -> range:
        """The chunks' numbers."""
        return range(math.prod(self._counts()))

    def region(self, chunk: int) -> Region:
        """The chunk's range along each dimension."""
        position = map(int, np.unravel_index(chunk, self._counts()))
        return tuple(
            slice(index * side, min((index + 1) * side, length))
            for index, side, length in zip(position, self.chunk_shape, self.shape, strict=True)
        )

    def shape_of(self, chunk: int) -> tuple[int, ...]:
        """`chunk_shape`, or less at the end of a dimension."""
        return tuple(side.stop - side.start for side in self.region(chunk))

    def members(self, chunk: int) -> range:
        """The numbers of the chunk's members."""
        first = int(np.ravel_multi_index([side.start for side in self.region(chunk)], self.shape))
        return range(first, first + math.prod(self.shape_of(chunk)))

    def _counts(self) -> tuple[int, ...]:
        """The number of chunks along each dimension."""
        pairs = zip(self.shape, self.chunk_shape, strict=True)
        return tuple(math.ceil(length / side) for length, side in pairs)
