"""Taking a pytree apart into arrays and the rest, and packing many arrays into a few."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Mask = tuple[bool, ...]

_ARRAYS = (jax.Array, np.ndarray, np.generic)


class ArrayType(NamedTuple):
    """What compiled code knows of an array."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool = False

    @classmethod
    def of(cls, array: Any) -> "ArrayType":
        """The type of an array or tracer."""
        found = jax.typeof(array)
        return cls(found.shape, found.dtype, found.weak_type)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def stacked(self, count: int) -> "ArrayType":
        """The type of `count` such arrays along a new first axis."""
        return ArrayType((count, *self.shape), self.dtype)

    def struct(self) -> jax.ShapeDtypeStruct:
        """The same, as JAX takes it in place of an array."""
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.weak_type)


@jax.tree_util.register_static
@dataclasses.dataclass(unsafe_hash=True, slots=True)
class Structure:
    """A pytree without its arrays."""

    tree: Any
    static: tuple[tuple[int, type, Hashable], ...]  # With the type, as 1 == 1.0 == True.

    def filled(self, arrays: Sequence[Any]) -> Any:
        """The pytree with `arrays` in their places."""
        leaves = list(arrays)
        for place, _, leaf in self.static:
            leaves.insert(place, leaf)
        return self.tree.unflatten(leaves)

    def __reduce__(self) -> tuple[Any, ...]:
        # An equinox module survives pickling, but its bare tree structure does not.
        blanks = [np.empty(0)] * (self.tree.num_leaves - len(self.static))
        return _structure_of, (self.filled(blanks),)


def separate(value: Any) -> tuple[list[Any], Structure]:
    """The arrays in a pytree, and the rest."""
    leaves, tree = jax.tree.flatten(value)
    arrays, static = [], []
    for place, leaf in enumerate(leaves):
        if isinstance(leaf, _ARRAYS):
            arrays.append(leaf)
        else:
            static.append((place, type(leaf), leaf))
    return arrays, Structure(tree, tuple(static))


def _structure_of(value: Any) -> Structure:
    return separate(value)[1]


def chosen(items: Sequence[Any], mask: Mask) -> list[Any]:
    """The items where `mask` is true."""
    return [item for item, keep in zip(items, mask, strict=True) if keep]


def merged(mask: Mask, where_true: Sequence[Any], where_false: Sequence[Any]) -> list[Any]:
    """The inverse of `chosen`."""
    sources = {True: iter(where_true), False: iter(where_false)}
    return [next(sources[flag]) for flag in mask]


def negated(mask: Mask) -> Mask:
    return tuple(not flag for flag in mask)


class Packing:
    """Where arrays of the given types lie, end to end, in one vector for each dtype.

    Each array that goes into or out of an executable takes as long as some thousand operations.
    The arrays and vectors may have further axes in front, and may be NumPy's.
    """

    def __init__(self, types: Sequence[ArrayType]) -> None:
        self._types = types
        self._places: list[tuple[int, slice]] = []
        lengths: dict[Any, int] = {}
        for array in types:
            start = lengths.setdefault(array.dtype, 0)
            lengths[array.dtype] += array.size
            self._places.append(
                (list(lengths).index(array.dtype), slice(start, start + array.size))
            )
        self.vectors = [ArrayType((length,), dtype) for dtype, length in lengths.items()]

    def pack(self, arrays: Sequence[Any], concatenate: Any = jnp.concatenate) -> list[Any]:
        parts: list[list[Any]] = [[] for _ in self.vectors]
        for array, kind, (vector, _) in zip(arrays, self._types, self._places, strict=True):
            leading = array.shape[: array.ndim - len(kind.shape)]
            parts[vector].append(array.reshape(*leading, kind.size))
        return [concatenate(part, axis=-1) for part in parts]

    def unpack(self, vectors: Sequence[Any]) -> list[Any]:
        return [
            vectors[vector][..., place].reshape(vectors[vector].shape[:-1] + kind.shape)
            for kind, (vector, place) in zip(self._types, self._places, strict=True)
        ]


class Packed(eqx.Module):
    """A pytree that passes between executables as one vector for each dtype."""

    vectors: list[Array]
    types: tuple[ArrayType, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)

    @classmethod
    def of(cls, value: Any) -> "Packed":
        arrays, structure = separate(value)
        types = tuple(map(ArrayType.of, arrays))
        return cls(Packing(types).pack(arrays), types, structure)

    def unpacked(self) -> Any:
        return self.structure.filled(Packing(self.types).unpack(self.vectors))
