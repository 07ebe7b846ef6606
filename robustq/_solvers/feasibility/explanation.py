"""Saying why a problem is infeasible."""

import math

from ..._model.part import Part, with_fields
from ..._model.paths import parameters
from ..._model.problem import Problem
from ..status import InfeasibleError
from .cheapest import minimum_budget


def explain(problem: Problem) -> InfeasibleError:
    """The error for an infeasible problem: the budget it needs, and the constraints to blame."""

    def price(kept: list[int]) -> float:
        constraints = tuple(problem.constraints[i] for i in kept)
        return float(minimum_budget(with_fields(problem, {"constraints": constraints})))

    # Drop each constraint that the price does not depend on; the rest are responsible.
    kept = list(range(len(problem.constraints)))
    needed = price(kept)
    for index in reversed(range(len(problem.constraints))):
        others = [i for i in kept if i != index]
        if price(others) >= needed * (1 - 1e-6):
            kept = others
    names = " and ".join(f"{describe(problem.constraints[i])} (constraints.{i})" for i in kept)
    domain = "the utility's need for wealth that covers the claim's greatest loss"
    implied = price([]) > 0
    if math.isinf(needed) and not kept:
        message = f"no budget meets {domain}, which has no bound; bound the claim"
    elif math.isinf(needed):
        alone = domain if implied else "wealth never being negative"
        conflict = "contradict each other" if len(kept) > 1 else f"contradicts {alone}"
        message = f"{names} {conflict}, whatever the budget; relax or remove a constraint"
    else:
        cause = " and ".join(filter(None, [names, domain if implied or not kept else ""]))
        message = (
            f"the budget x = {float(problem.x):.9g} is too small: the cheapest payoff that meets "
            f"{cause} costs {needed:.9g}; raise x above that"
            + (", or relax a constraint" if kept else "")
        )
    return InfeasibleError(message, needed, tuple(kept))


def describe(constraint: Part) -> str:
    """A constraint as a user would write it, with any long list left out."""
    values = ", ".join(
        f"{name}={float(value):g}" if value.ndim == 0 else f"{name}=[...]"
        for name, value in parameters(constraint).items()
    )
    return f"{type(constraint).__name__}({values})"
