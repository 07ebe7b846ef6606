"""Which problems shooting takes. Whatever is not known here to be within its scope is refused."""

import dataclasses
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._model.constraints import AbstractConstraint, Restriction, is_total
from ..._model.distributions.base import AbstractDistribution
from ..._model.objective import Objective
from ..._model.problem import Problem

# Each jump or kink in the quantile of the claim or the kernel can need a flat of its own, and the
# time grows with the square of the number of flats.
_MAX_POINTS = 50
_REMEDY = "use ProjectedGradient, the default solver"


def check_scope(problem: Problem) -> None:
    """Raise `ValueError`, naming the cause, if the structure of `problem` is beyond shooting."""
    eqx.filter_eval_shape(_check, problem)  # Shapes are enough, so nothing is computed.


def _check(problem: Problem) -> None:
    objective, kernel = Objective.of(problem), problem.market.kernel().prepared()
    if problem.x.dtype != jnp.float64:
        raise ValueError(
            'Shooting needs float64: add jax.config.update("jax_enable_x64", True) before '
            f"building the problem, or {_REMEDY}"
        )
    pairs = zip(problem.constraints, problem.restrictions(), strict=True)
    for position, (constraint, restriction) in enumerate(pairs):
        if objection := _objection(constraint, restriction):
            name = type(constraint).__name__
            _refuse(f"Shooting cannot handle constraints[{position}], {name}, {objection}")
    for breaks in objective.breaks():
        _check_count(breaks, objective.cases.claim, f"the claim, {_nested_name(problem.claim)},")
    _check_count(kernel.breaks(), kernel, "the kernel")


def _check_count(breaks: Array | None, law: AbstractDistribution, name: str) -> None:
    count = 0 if breaks is None else breaks.size
    count, kind = (count + 1, "atoms") if law.is_stepwise() else (count, "points")
    if count > _MAX_POINTS:
        _refuse(
            f"Shooting handles up to {_MAX_POINTS} {kind}, as each can need a flat of its own, "
            f"and {name} has {count:,}"
        )


def _objection(constraint: AbstractConstraint, restriction: Restriction) -> str | None:
    """Why the constraint is neither a cap nor a floor with one step at most; None if it is."""
    if is_total(constraint):
        return "which is on total wealth"
    for form, value in restriction._asdict().items():
        if value is not None and form not in ("floor", "cap"):
            return "which is not a floor or a cap on each outcome"
    if (floor := restriction.floor) is not None:
        steps = floor.breaks()
        if not floor.is_stepwise() or (steps is not None and steps.size > 1):
            return "whose wealth is a distribution and not a number"
    return None


def _nested_name(law: AbstractDistribution) -> str:
    """The law's class, with those of the laws inside it, as in Loss(Compound(Gamma))."""
    values = (getattr(law, field.name) for field in dataclasses.fields(law))
    inner = [_nested_name(value) for value in values if isinstance(value, AbstractDistribution)]
    return type(law).__name__ + (f"({', '.join(inner)})" if inner else "")


def _refuse(reason: str) -> NoReturn:
    raise ValueError(f"{reason}; {_REMEDY}")
