"""One executable that serves a single call, and the members of a batch of any size.

It is a loop over a block of members, whose count is an argument. Each member's small parameters
come as one row of a table, and its results go to one row of another. So a sweep, or `vmap` outside
`jit`, needs no compilation of its own, and pays for a call only once in each block.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array

from .program import Program
from .structure import ArrayType, Mask, Packing, chosen, merged, negated

# Arrays up to this size are parameters that a batch may vary. Larger ones are data, and the work
# on them is best done once, before the loop.
_LARGEST_PARAMETER = 16
# A single call fills the whole table of results too: this many numbers take about 10 µs.
_NUMBERS_IN_A_BLOCK = 2**16
_MOST_MEMBERS = 64


class LoopedProgram(Program):
    """A program that is compiled as a loop over members."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._usual = tuple(
            bool(jnp.issubdtype(array.dtype, jnp.floating)) and array.size <= _LARGEST_PARAMETER
            for array in self.inputs
        )
        self._loop = _Loop(self, self._usual)

    def run(self, *arrays: Any) -> Sequence[Array]:
        return self._loop.run_once(arrays)

    def blocks(self, arrays: Sequence[Any], stacked: Mask) -> Iterator[tuple[int, list[Any]]]:
        """Run each member of a batch, for which the `stacked` arrays have a further first axis.

        Yields:
            The number of members in a block, and their results as NumPy arrays. Those have the
            same length in every block, and zeros beyond that number.
        """
        columns = chosen(arrays, stacked)
        if all(chosen(self._usual, stacked)):
            yield from self._loop.run_all(arrays, len(columns[0]))
            return
        # The members differ in their data. Beside the work on that, a call for each costs little.
        for member in zip(*columns, strict=True):
            results = self.run(*merged(stacked, member, chosen(arrays, negated(stacked))))
            yield 1, [np.asarray(result)[None] for result in results]


def _zeros(types: Sequence[ArrayType]) -> list[Array]:
    """Arguments that a call does not read, put on the device once for all calls."""
    with eval_context():  # A loop may be made while a call is being recorded.
        return jax.device_put([np.zeros(array.shape, array.dtype) for array in types])


class _Loop:
    """The loop for members that may differ in the `varying` arguments."""

    def __init__(self, member: Program, varying: Mask) -> None:
        self._member, self._varying = member, varying
        self._parameters = Packing(chosen(member.inputs, varying))
        self._results = Packing(member.outputs)
        numbers = sum(vector.size for vector in self._results.vectors)
        self._length = min(max(_NUMBERS_IN_A_BLOCK // max(numbers, 1), 1), _MOST_MEMBERS)
        rows = [vector.stacked(self._length) for vector in self._parameters.vectors]
        self._tables = [vector.stacked(self._length) for vector in self._results.vectors]
        extra = [*rows, ArrayType((), np.dtype(np.int32))]
        self._no_members = _zeros(extra)
        self._program = Program(
            self._loop,
            [*member.inputs, *extra],
            [*member.outputs, *self._tables],
            member.origin,
            (*member.recipe, "loop"),
        )

    @functools.cached_property
    def _no_parameters(self) -> list[Array]:
        return _zeros(chosen(self._member.inputs, self._varying))

    def _loop(self, *arguments: Array) -> list[Array]:
        """The first member's results, then the tables. A count of 0 runs the arrays themselves."""
        arrays, (*rows, count) = arguments[: len(self._varying)], arguments[len(self._varying) :]
        own = self._parameters.pack(chosen(arrays, self._varying))
        rows = [
            jnp.where(count > 0, table, row[None]) for table, row in zip(rows, own, strict=True)
        ]
        shared = chosen(arrays, negated(self._varying))

        def step(index: Array, tables: list[Array]) -> list[Array]:
            row = [
                jax.lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)
                for table in rows
            ]
            inputs = merged(self._varying, self._parameters.unpack(row), shared)
            results = self._results.pack(self._member.function(*inputs))
            return [
                jax.lax.dynamic_update_index_in_dim(
                    table, result, index, 0, allow_negative_indices=False
                )
                for table, result in zip(tables, results, strict=True)
            ]

        blank = [jnp.zeros(table.shape, table.dtype) for table in self._tables]
        tables = jax.lax.fori_loop(np.int32(0), jnp.maximum(count, 1), step, blank)
        return [*self._results.unpack([table[0] for table in tables]), *tables]

    def run_once(self, arrays: Sequence[Any]) -> Sequence[Array]:
        return self._program.run(*arrays, *self._no_members)[: -len(self._tables)]

    def run_all(self, arrays: Sequence[Any], count: int) -> Iterator[tuple[int, list[Any]]]:
        columns = [
            np.broadcast_to(np.asarray(array, kind.dtype), (count, *kind.shape))
            for array, kind in chosen(
                list(zip(arrays, self._member.inputs, strict=True)), self._varying
            )
        ]
        spare = ((0, -count % self._length), (0, 0))
        rows = [np.pad(table, spare) for table in self._parameters.pack(columns, np.concatenate)]
        own = merged(self._varying, self._no_parameters, chosen(arrays, negated(self._varying)))
        for start in range(0, count, self._length):
            block = [table[start : start + self._length] for table in rows]
            used = min(self._length, count - start)
            tables = self._program.run(*own, *block, np.int32(used))[-len(self._tables) :]
            yield used, self._results.unpack([np.asarray(table) for table in tables])
