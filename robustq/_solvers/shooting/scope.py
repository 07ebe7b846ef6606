"""Which problems shooting takes. Whatever is not known here to be within its scope is refused."""

import dataclasses
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool

from ..._model.constraints import AbstractConstraint, Restriction, is_total
from ..._model.dependence.base import Breaks
from ..._model.distributions.base import AbstractDistribution
from ..._model.objective import Objective
from ..._model.problem import Problem

# Each jump or kink in the quantile of the claim or the kernel can need a flat of its own, and the
# time grows with the square of the number of flats.
_MAX_POINTS = 50
_REMEDY = "use ProjectedGradient, the default solver"


def check_scope(problem: Problem) -> None:
    """Raise `ValueError`, naming the cause, if `problem` is beyond shooting."""
    smooths = _smooths_claim(problem)
    may_smooth = smooths is not None and (isinstance(smooths, Tracer) or bool(smooths))
    eqx.filter_eval_shape(_check_structure, problem, may_smooth)  # Nothing need be computed.


def is_within_scope(problem: Problem, objective: Objective) -> Bool[Array, ""]:
    """What `check_scope` cannot tell from traced numbers: whether a long claim is smoothed."""
    smooths = _smooths_claim(problem)
    return jnp.asarray(smooths if _is_long(objective.cases.claim) else True)


def breaks_to_follow(objective: Objective) -> Breaks:
    """V's breaks. A long claim is taken only if V is smooth, and then none need be followed."""
    return () if _is_long(objective.cases.claim) else objective.breaks()


@eqx.filter_jit
def _check_structure(problem: Problem, may_smooth: bool) -> None:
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
    claim, kernel = problem.claim.prepared(), problem.market.kernel().prepared()
    if _is_long(claim) and not may_smooth:
        smoothing = "" if problem.dependence is None else ", which this dependence does not smooth"
        _refuse_long(claim, f"the claim, {_nested_name(problem.claim)},", smoothing)
    if _is_long(kernel):
        _refuse_long(kernel, "the kernel")


def _smooths_claim(problem: Problem) -> Bool[Array, ""] | None:
    return None if problem.dependence is None else problem.dependence.smooths_claim()


def _count_points(law: AbstractDistribution) -> int:
    """The atoms of a prepared law that is stepwise, or else its breaks."""
    breaks = law.breaks()
    return (0 if breaks is None else breaks.size) + law.is_stepwise()


def _is_long(law: AbstractDistribution) -> bool:
    return _count_points(law) > _MAX_POINTS


def _refuse_long(law: AbstractDistribution, name: str, remark: str = "") -> NoReturn:
    _refuse(
        f"Shooting handles up to {_MAX_POINTS} {'atoms' if law.is_stepwise() else 'points'}, as "
        f"each can need a flat of its own, and {name} has {_count_points(law):,}{remark}"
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
