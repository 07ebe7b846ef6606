"""Saying why a problem is infeasible."""

import math

from ..._model.constraints import AbstractConstraint, ExpectedShortfall, is_total
from ..._model.part import with_fields
from ..._model.paths import parameters
from ..._model.problem import Problem
from ..status import InfeasibleError
from .cheapest import minimum_budget

# A constraint is not to blame if the least cost falls by less than this share without it. The
# costs of problems with different constraints come from different grids, which agree to about that.
_SAME_COST = 1e-6
_DOMAIN = "the utility's need for wealth that covers the claim's greatest loss"


def explain(problem: Problem) -> InfeasibleError:
    """The error for an infeasible problem: the budget it needs, and the constraints to blame."""

    def least_cost(kept: list[int]) -> float:
        constraints = tuple(problem.constraints[i] for i in kept)
        return float(minimum_budget(with_fields(problem, {"constraints": constraints})))

    # Drop each constraint that the cost does not depend on; the rest are responsible.
    kept = list(range(len(problem.constraints)))
    needed = least_cost(kept)
    for index in reversed(range(len(problem.constraints))):
        others = [i for i in kept if i != index]
        if least_cost(others) >= needed * (1 - _SAME_COST):
            kept = others
    names = " and ".join(f"{describe(problem.constraints[i])} (constraints.{i})" for i in kept)
    domain_costs = least_cost([]) > 0
    if not math.isinf(needed):
        cause = " and ".join(filter(None, [names, _DOMAIN if domain_costs or not kept else ""]))
        message = (
            f"the budget x = {float(problem.x):.9g} is too small: the cheapest payoff that meets "
            f"{cause} costs {needed:.9g}; raise x above that"
            + (", or relax a constraint" if kept else "")
        )
    elif not kept:
        message = f"no budget meets {_DOMAIN}, which has no bound; bound the claim"
    elif len(kept) == 1 and is_total(problem.constraints[kept[0]]):
        message = (
            f"no budget meets {names}: {_loss_beyond_any_budget(problem.constraints[kept[0]])}"
        )
    else:
        alone = _DOMAIN if domain_costs else "wealth never being negative"
        conflict = "contradict each other" if len(kept) > 1 else f"contradicts {alone}"
        message = f"{names} {conflict}, whatever the budget; relax or remove a constraint"
    return InfeasibleError(message, needed, tuple(kept))


def _loss_beyond_any_budget(constraint: AbstractConstraint) -> str:
    """Why a total constraint has an infinite cost on its own, and the remedy."""
    is_mean = isinstance(constraint, ExpectedShortfall)
    fault = "tail is too heavy to have a mean" if is_mean else "loss has no bound"
    return (
        f"the claim's {fault}; limit the loss with Net(loss, retention=...), or use a total "
        f"ValueAtRisk with a level above 0"
    )


def describe(constraint: AbstractConstraint) -> str:
    """A constraint as a user would write it, with any long list left out."""
    arguments = [
        f"{name}={float(value):g}" if value.ndim == 0 else f"{name}=[...]"
        for name, value in parameters(constraint).items()
    ]
    if is_total(constraint):
        arguments.append("total=True")
    return f"{type(constraint).__name__}({', '.join(arguments)})"
