"""What is computed for each member of a sweep, in a form that can be sent to another process."""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import paths
from ..._model.part import with_fields
from ..._model.problem import Problem
from ..._solvers.search import Searched, padded_for, solution_of
from ..._solvers.solution import AbstractSolver, Solution
from ..._solvers.solve import check_solver, solve
from ..sensitivities import Names, differentiate
from .axes import entry_dimensions

Rows = Float[np.ndarray, "members numbers"]

_SCALARS = {
    "value": "value",
    "certainty_equivalent": "certainty equivalent",
    "multiplier": "multiplier λ",
    "log_multiplier": "log λ",
}


class Variable(NamedTuple):
    """One result of each member, with the dimensions that it has of its own."""

    name: str
    long_name: str
    sizes: dict[str, int]


def variables_of(problem: Problem, p: np.ndarray | None, derivatives: Names) -> list[Variable]:
    """The results, in the order in which a row holds them."""
    results = [Variable(name, long_name, {}) for name, long_name in _SCALARS.items()]
    if p is not None:
        results.append(Variable("wealth", "terminal wealth", {"p": p.size} if p.ndim else {}))
    slopes = [
        Variable(
            f"d_{result.name}_d_{name}",
            f"derivative of {result.long_name} in {name}",
            result.sizes | entry_dimensions(name, paths.get(problem, name).shape),
        )
        for name in derivatives
        for result in results
    ]
    return [
        *results,
        *slopes,
        Variable("residual", "residual", {}),
        Variable("status", "status", {}),
    ]


def width_of(variables: list[Variable]) -> int:
    return sum(math.prod(variable.sizes.values()) for variable in variables)


def by_variable(
    rows: Rows, variables: list[Variable], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Each variable's part of `rows`, with the members laid out in `shape`."""
    ends = np.cumsum([width_of([variable]) for variable in variables])
    return {
        variable.name: part.reshape(*shape, *variable.sizes.values())
        for variable, part in zip(variables, np.split(rows, ends[:-1], axis=1), strict=True)
    }


class Task(eqx.Module):
    """Solve `problem` with the parameters `inputs` replaced, and give `width` numbers."""

    problem: Problem
    solver: AbstractSolver
    p: Float[Array, "*points"] | None
    inputs: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    derivatives: Names = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def member(self, row: Float[Array, " inputs"]) -> Problem:
        """The problem whose `inputs` are the numbers in `row`."""
        changes, start = {}, 0
        for name, shape in self.inputs:
            changes[name] = row[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return paths.replace(self.problem, changes)

    def __call__(
        self, row: Float[Array, " inputs"], searched: Searched | None = None
    ) -> Float[Array, " width"]:
        """A member's results. Its search is run unless `searched` holds what that found."""

        def evaluate(problem: Problem) -> tuple[list[Array], tuple[list[Array], Solution]]:
            if searched is None:
                solution = solve(problem, self.solver, throw=False)
            else:
                solution = solution_of(problem, self.solver, searched)
            results = scalars_of(solution) + ([] if self.p is None else [solution.quantile(self.p)])
            return results, (results, solution)

        if self.derivatives:
            slopes, (results, solution) = differentiate(
                evaluate, self.member(row), self.derivatives
            )
            results = results + [slope for name in self.derivatives for slope in slopes[name]]
        else:
            results, solution = evaluate(self.member(row))[1]
        numbers = jnp.concatenate([result.ravel() for result in [*results, solution.residual]])
        numbers = jnp.where(solution.success, numbers, jnp.nan)
        return jnp.append(numbers, solution.status.astype(numbers.dtype))

    def padded_unless_in(self, names: Iterable[str]) -> "Task":
        """The task with its samples padded, so that it shares code, unless one is in `names`."""
        problem = padded_for(self.solver, self.problem)
        before, after = paths.parameters(self.problem), paths.parameters(problem)
        samples = [name for name in before if after.get(name) is not before[name]]
        if any(f"{name}.".startswith(f"{sample}.") for name in names for sample in samples):
            return self
        return with_fields(self, {"problem": problem})


def scalars_of(solution: Solution) -> list[Array]:
    """The results that every sweep gives, in the order in which a row begins with them."""
    return [getattr(solution, name) for name in _SCALARS]


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A task and the caller's precision.

    Its arrays are NumPy's: JAX's would be rounded on arrival in a process that has float64 off.
    """

    task: Task
    usual: dict[str, np.ndarray]
    x64: bool

    @classmethod
    def of(
        cls,
        problem: Problem,
        solver: AbstractSolver,
        p: np.ndarray | None,
        derivatives: Names,
        swept: list[str],
    ) -> "Job":
        check_solver(solver)
        # Every scalar is an input, swept or not, so that sweeps over other axes share the code.
        usual = {
            name: np.asarray(value)
            for name, value in paths.parameters(problem).items()
            if value.ndim == 0 and eqx.is_inexact_array(value)
        }
        arrays = sorted(name for name in swept if name not in usual)
        task = Task(
            problem,
            solver,
            None if p is None else p.astype(problem.x.dtype),  # pyright: ignore[reportArgumentType]
            tuple((name, paths.get(problem, name).shape) for name in [*usual, *arrays]),
            derivatives,
            width_of(variables_of(problem, p, derivatives)),
        )
        task = jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, task)
        return cls(task, usual, jnp.result_type(float) == np.float64)

    @property
    def dtype(self) -> np.dtype:
        return self.task.problem.x.dtype

    def rows(self, values: dict[str, np.ndarray]) -> Rows:
        """The task's inputs for each member, from the `values` of the swept ones."""
        count = len(next(iter(values.values())))
        columns = [
            values[name].reshape(count, -1) if name in values else np.full(count, self.usual[name])
            for name, _ in self.task.inputs
        ]
        with np.errstate(over="ignore"):
            return np.column_stack(columns).astype(self.dtype)
