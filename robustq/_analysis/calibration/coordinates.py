"""The free parameters as one vector, in which a step of 1 is a large change to any of them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._model import paths
from ..._model.problem import Problem
from ..sensitivities import Names

Vector = Float[np.ndarray, " free"]

MAX_FREE = 1000
"""Each step takes the SVD of a dense Jacobian with this many columns."""

# A step may change a positive parameter by a factor of e², and any other by its own size.
_LOGARITHMIC_TRUST_RADIUS = 2


class Order(NamedTuple):
    """The value at index `lesser` may not exceed that at `greater`, as with `low` and `high`."""

    lesser: int
    greater: int


class Coordinates(NamedTuple):
    """The map from a vector v to the parameters: exp(v) for a positive one, else `unit` · v.

    No sigmoid stands in for a bound, so α can be exactly 0 or 1 and has a gradient there.

    Attributes:
        shapes: The shape of each free parameter, by name, in the vector's order.
        orders: The conditions between two free parameters.
        logarithmic: Which entries are logarithms.
        unit: The width of a bounded domain, or else the size of the starting value.
        lower: The least v.
        upper: The greatest v.
        part_size: The |v| at which an entry is as large as any other number in its part.
    """

    shapes: dict[str, tuple[int, ...]]
    orders: list[Order]
    logarithmic: Bool[np.ndarray, " free"]
    unit: Vector
    lower: Vector
    upper: Vector
    part_size: Vector

    @classmethod
    def of(cls, problem: Problem, names: Names) -> "Coordinates":
        """Coordinates for the parameters `names`, scaled by their finite values in `problem`."""
        shapes = {name: paths.get(problem, name).shape for name in names}
        sizes = [math.prod(shape) for shape in shapes.values()]
        if sum(sizes) > MAX_FREE:
            raise ValueError(f"free names {sum(sizes):,} numbers, and the limit is {MAX_FREE:,}")
        index = {paths.resolve(problem, name): sum(sizes[:i]) for i, name in enumerate(names)}
        orders, columns = set(), []
        for name in names:
            own, low, high = index[paths.resolve(problem, name)], -np.inf, np.inf
            for other, value, is_upper_limit in _limiting_neighbours(problem, name):
                if other not in index:
                    low, high = (low, value) if is_upper_limit else (value, high)
                else:
                    orders.add(
                        Order(own, index[other]) if is_upper_limit else Order(index[other], own)
                    )
            columns.append(_entries(problem, name, low, high))
        return cls(shapes, sorted(orders), *map(np.concatenate, zip(*columns, strict=True)))

    def vector_of(self, problem: Problem) -> Vector:
        """Where `problem`'s parameters lie: the inverse of `values`."""
        values = np.concatenate([np.ravel(paths.get(problem, name)) for name in self.shapes])
        logs = np.log(np.where(self.logarithmic, values, 1).astype(np.float64))
        return np.where(self.logarithmic, logs, values / self.unit)

    def values(self, vector: Vector) -> Vector:
        """The parameters, in their own units."""
        values = np.where(self.logarithmic, self.slopes(vector), self.unit * vector)
        for lesser, greater in self.orders:  # Two that are meant to be equal may round apart.
            values[lesser] = min(values[lesser], values[greater])
        return values

    def slopes(self, vector: Vector) -> Vector:
        """The derivative of `values`."""
        with np.errstate(over="ignore"):
            return np.where(self.logarithmic, np.exp(vector), self.unit)

    def by_name(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        """One number for each entry of the vector, cut into the parameters' shapes."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(entries, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def broken_orders(self, vector: Vector) -> list[Order]:
        values = self.unit * vector
        return [order for order in self.orders if values[order.lesser] > values[order.greater]]

    def clip(self, vector: Vector) -> Vector:
        """A vector in the domain near `vector`. Two values in the wrong order meet half way."""
        vector = np.clip(vector, self.lower, self.upper)
        for pair in map(list, self.broken_orders(vector)):
            vector[pair] = np.mean(self.unit[pair] * vector[pair]) / self.unit[pair]
        return vector

    def trust_radius(self, vector: Vector) -> Vector:
        """How far from `vector` a linear model may be trusted at most."""
        return np.where(self.logarithmic, _LOGARITHMIC_TRUST_RADIUS, np.maximum(np.abs(vector), 1))


class _Entries(NamedTuple):
    """One parameter's share of the arrays in `Coordinates`."""

    logarithmic: np.ndarray
    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    part_size: np.ndarray


def _entries(problem: Problem, name: str, low: float, high: float) -> _Entries:
    """The entries for `name`, which its neighbours keep between `low` and `high`."""
    given, domain = paths.get(problem, name), paths.domain(problem, name)
    values, eps = np.ravel(given).astype(np.float64), float(np.finfo(given.dtype).eps)
    part_size = _size_of_part(problem, name)
    if np.isfinite(domain.high - domain.low):
        unit = np.full(values.size, domain.high - domain.low)
    else:
        unit = np.where(values == 0, part_size, np.abs(values))
    logarithmic = np.full(values.size, _is_positive(problem, name))
    lower = np.where(logarithmic, -np.inf, domain.low / unit + eps * (not domain.includes_low))
    upper = domain.high / unit - eps * (not domain.includes_high)
    if max(low, domain.low) < min(high, domain.high):
        lower = np.maximum(lower, _rounded_up(low, unit))
        upper = np.minimum(upper, -_rounded_up(-high, unit))
    return _Entries(logarithmic, unit, lower, upper, part_size / unit)


def _is_positive(problem: Problem, name: str) -> bool:
    domain = paths.domain(problem, name)
    return (domain.low, domain.includes_low, domain.high) == (0, False, np.inf)


def _rounded_up(limit: float, unit: np.ndarray) -> np.ndarray:
    """`limit` / `unit`, such that multiplying by `unit` again gives no less than `limit`."""
    ratio = limit / unit
    return np.where(ratio * unit < limit, np.nextafter(ratio, np.inf), ratio)


def _size_of_part(problem: Problem, name: str) -> float:
    """A scale even for a parameter that is 0: a claim's `low` is measured as its `high` is."""
    owner = list(paths.resolve(problem, name)[:-1])
    numbers = [
        np.asarray(value)
        for other, value in paths.parameters(problem).items()
        if other.split(".")[: len(owner)] == owner
    ]
    return float(max(np.abs(each[np.isfinite(each)]).max(initial=0) for each in numbers)) or 1.0


def _limiting_neighbours(problem: Problem, name: str) -> Iterator[tuple[paths.Path, float, bool]]:
    """The numbers in its own part that `name` may equal and not pass, as `low` with `high`.

    Yields the path and value of each, and whether it is an upper limit. A part's rules only say
    whether they hold, so this makes the two numbers equal, and then moves `name` to either side.
    """
    path, given = paths.resolve(problem, name), paths.get(problem, name)
    if given.ndim or _is_positive(problem, name):
        return
    domain, eps = paths.domain(problem, name), float(np.finfo(given.dtype).eps)
    for other_name, other in paths.parameters(problem).items():
        other_path = tuple(other_name.split("."))
        if other_path[:-1] != path[:-1] or other_path == path or other.ndim:
            continue
        middle = (float(given) + float(other)) / 2
        if not (math.isfinite(middle) and _allows(problem, {name: middle, other_name: middle})):
            continue
        nudge = 2 * eps * max(abs(middle), 1)
        for moved in (middle - nudge, middle + nudge):
            if domain.contains(moved) and not _allows(problem, {name: moved, other_name: middle}):
                yield other_path, float(other), moved > middle


def _allows(problem: Problem, changes: dict[str, float]) -> bool:
    try:
        paths.replace(problem, changes)
    except ValueError:
        return False
    return True
