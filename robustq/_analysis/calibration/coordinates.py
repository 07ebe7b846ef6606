"""The free parameters as one vector, in which a step of 1 is a large change to any of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._model import paths
from ..._model.problem import Problem
from ..sensitivities import Names

Vector = Float[np.ndarray, " free"]

MAX_FREE = 1000


class Coordinates(NamedTuple):
    """A positive parameter is exp(u); any other is `unit` · u, with u in [`lower`, `upper`].

    No sigmoid stands in for a bound, so α can be exactly 0 or 1 and has a gradient there.
    """

    shapes: dict[str, tuple[int, ...]]
    logarithmic: Bool[np.ndarray, " free"]
    unit: Vector
    lower: Vector
    upper: Vector
    large: Vector  # The |u| at which a parameter is as large as any other in its part.

    @classmethod
    def of(cls, problem: Problem, names: Names) -> "Coordinates":
        shapes = {name: paths.get(problem, name).shape for name in names}
        if (count := sum(int(np.prod(shape)) for shape in shapes.values())) > MAX_FREE:
            raise ValueError(f"free names {count:,} numbers, and the limit is {MAX_FREE:,}")
        each = [_describe(problem, name) for name in names]
        return cls(shapes, *(np.concatenate(column) for column in zip(*each, strict=True)))

    def locate(self, problem: Problem) -> Vector:
        values = np.concatenate([np.ravel(paths.get(problem, name)) for name in self.shapes])
        logs = np.log(np.where(self.logarithmic, values, 1).astype(np.float64))
        return np.where(self.logarithmic, logs, values / self.unit)

    def values(self, u: Vector) -> Vector:
        return np.where(self.logarithmic, self.slopes(u), self.unit * u)

    def slopes(self, u: Vector) -> Vector:
        """The derivative of `values`."""
        with np.errstate(over="ignore"):
            return np.where(self.logarithmic, np.exp(u), self.unit)

    def by_name(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """The last axis cut into the parameters, each in its own shape."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        parts = np.split(vectors, ends[:-1], axis=-1)
        return {
            name: part.reshape(vectors.shape[:-1] + shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def clip(self, u: Vector) -> Vector:
        return np.clip(u, self.lower, self.upper)

    def reach(self, u: Vector) -> Vector:
        """How far from `u` a linear model may be trusted at most."""
        return np.where(self.logarithmic, 2, np.maximum(np.abs(u), 1))

    def spread(self, u: Vector, count: int) -> list[Vector]:
        """A fixed Latin hypercube: over a bounded domain, or else by factors of up to 300."""
        levels = np.tile((np.arange(count) + 0.5) / max(count, 1), (u.size, 1))
        shares = np.random.default_rng(0).permuted(levels, axis=1).T
        swing = 2 * shares - 1
        widths = np.linspace(np.log(3), np.log(300), count)[:, None]
        # A θ of 0.01 may well be 30 times too small, but one of 0.5 is not.
        room = np.where(swing > 0, np.log(np.maximum(self.large, 5)), np.inf)
        points = np.where(u == 0, swing, u * np.exp(swing * np.minimum(widths, room)))
        points = np.where(self.logarithmic, u + swing * widths, points)
        bounded = np.isfinite(self.upper - self.lower)
        points = np.where(bounded, np.where(bounded, self.lower, 0) + shares, points)
        return list(self.clip(points))


def _describe(problem: Problem, name: str) -> tuple[np.ndarray, ...]:
    """The fields of `Coordinates` for one parameter."""
    given, domain = paths.get(problem, name), paths.domain(problem, name)
    values, margin = np.ravel(given).astype(np.float64), float(np.finfo(given.dtype).eps)
    if not np.isfinite(values).all():
        raise ValueError(f"{name!r} is infinite, so no search can start there; set it to a number")
    size = _size_of_neighbours(problem, name)
    if np.isfinite(domain.high - domain.low):
        unit = np.full(values.size, domain.high - domain.low)
    else:
        unit = np.where(values == 0, size, np.abs(values))
    logarithmic = (domain.low, domain.includes_low, domain.high) == (0, False, np.inf)
    lower = (-np.inf if logarithmic else domain.low) / unit + margin * (not domain.includes_low)
    upper = domain.high / unit - margin * (not domain.includes_high)
    return np.full(values.size, logarithmic), unit, lower, upper, size / unit


def _size_of_neighbours(problem: Problem, name: str) -> float:
    """A scale even for a parameter that is 0: a claim's `low` is measured as its `high` is."""
    owner = list(paths.resolve(problem, name)[:-1])
    sizes = [
        np.abs(np.where(np.isfinite(value), value, 0)).max()
        for other, value in paths.parameters(problem).items()
        if other.split(".")[: len(owner)] == owner
    ]
    return float(max(sizes)) or 1.0
