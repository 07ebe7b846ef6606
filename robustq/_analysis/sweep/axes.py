"""Which problems a sweep solves: the product of some axes, or the rows of a table."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._model import paths
from ..._model.problem import Problem
from ..._numerics.arrays import refuse_masked
from ..sensitivities import parameter_names

Axes = Mapping[str, Any] | pd.DataFrame | Sequence[Mapping[str, Any]]

MAX_MEMBERS = 10**9
"""A day's work for one core. A larger product of axes is likelier a slip than a plan."""


class Column(NamedTuple):
    """The values that the parameter at `path` takes along the dimension at `position`.

    `label` is its name in the result.
    """

    label: str
    path: str
    position: int
    values: Float[np.ndarray, "length *shape"]


@dataclasses.dataclass(frozen=True)
class Members:
    """The members of a sweep, numbered in row-major order over the dimensions in `sizes`.

    For a table there is one dimension, and `index` holds the labels of its rows.
    """

    sizes: dict[str, int]
    columns: list[Column]
    index: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def values(self, numbers: Sequence[int]) -> dict[str, np.ndarray]:
        """The swept parameters of these members, by full name."""
        places = np.unravel_index(np.asarray(numbers), self.shape)
        return {column.path: column.values[places[column.position]] for column in self.columns}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The labels of the dimensions, as xarray takes them."""
        found: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        if self.index is not None:
            found["scenario"] = ("scenario",), self.index
        for label, _, position, values in self.columns:
            dimension = list(self.sizes)[position]
            if values.ndim > 1 and label == dimension:  # Lists cannot label an axis, so count them.
                found[label] = (dimension,), np.arange(len(values))
            name = label if values.ndim == 1 else f"{label}_values"
            found[name] = (dimension, *entry_dimensions(label, values.shape[1:])), values
        return found


def entry_dimensions(name: str, shape: tuple[int, ...]) -> dict[str, int]:
    """The dimensions of a parameter that is a list or a matrix."""
    return {f"{name}_entry{'' if len(shape) == 1 else f'_{i}'}": n for i, n in enumerate(shape)}


def members_of(problem: Problem, axes: Axes, taken: Collection[str]) -> Members:
    """Check `axes`. A parameter whose name is `taken` by a result is labelled with its full one."""
    if isinstance(axes, Mapping):
        given, index = list(axes.items()), None
    else:
        given, index = _scenarios(axes)
    if not given:
        raise ValueError('axes is empty; vary a parameter, as in {"alpha": [0, 0.5, 1]}')
    parameter_names(problem, [name for name, _ in given])
    columns = []
    for position, (name, values) in enumerate(given):
        path = ".".join(paths.resolve(problem, name))
        values = _numbers(name, values, paths.get(problem, name).shape)
        columns.append(
            Column(path if name in taken else name, path, position if index is None else 0, values)
        )
    sizes = {column.label: len(column.values) for column in columns}
    members = Members(sizes if index is None else {"scenario": len(index)}, columns, index)
    _check_count(members.count)
    return members


def _check_count(count: int) -> None:
    if count > MAX_MEMBERS:
        raise ValueError(
            f"the sweep has {count:,} members, and the limit is {MAX_MEMBERS:,}; "
            f"use fewer values, or a table of scenarios in place of a product"
        )


def _scenarios(table: Any) -> tuple[list[tuple[Any, Any]], np.ndarray]:
    """The columns of a table, and the labels of its rows."""
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        names = list(table[0]) if table else []
        for number, row in enumerate(table):
            if set(row) != set(names):
                raise ValueError(
                    f"every scenario must set the same parameters, but the first sets {names} "
                    f"and scenario {number} sets {list(row)}"
                )
        return [(name, [row[name] for row in table]) for name in names], np.arange(len(table))
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"axes must be a dictionary of values by parameter name, for their product, or a "
            f"DataFrame or a list of dictionaries, for scenarios; got {table!r:.80}"
        )
    index = np.asarray(table.index)
    if index.dtype.kind not in "iufM":
        index = np.array([str(label) for label in table.index], dtype=object)
    return [(name, column.to_numpy()) for name, column in table.items()], index


def _numbers(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The `values` of a parameter of this `shape`, as an array with one more dimension."""
    wanted = (
        f"a list of arrays of shape {shape}, like the problem's" if shape else "a list of numbers"
    )
    if isinstance(values, range):
        _check_count(len(values))
    refuse_masked(values)
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError:  # rows of several lengths
        array = np.asarray(None)
    if array.size == 0:
        raise ValueError(f"{name!r} has no values; give it {wanted}")
    if array.dtype.kind not in "iuf" or array.ndim == 0 or array.shape[1:] != shape:
        entry = f"; to vary one entry, name it, as in '{name}{'.0' * len(shape)}'" if shape else ""
        raise ValueError(f"the values of {name!r} must be {wanted}, got {values!r:.80}{entry}")
    return array.astype(np.float64)
