"""Warning of a value that rests on where the user's data happens to stop."""

import warnings
from statistics import NormalDist

import numpy as np

from .._model.distributions.samples import Empirical
from .._model.distributions.tabulated import Tabulated
from .._model.objective import Objective, Scalar
from .._model.part import in_one_precision, parts_of
from .._model.problem import Problem
from .._xla import tracing
from .._xla.compiled import compiled
from .sharing import shared_form

RARE = 1e-6
"""Few data sets say anything of states that are rarer than this."""


def warn_of_rare_states(problem: Problem, stacklevel: int) -> None:
    """Warn if most of the value of an untraced `problem` comes from the rarest of its data."""
    data = parts_of(problem.claim, Empirical | Tabulated)
    if not (data and tracing.is_concrete(problem) and any(map(_has_rare_states, data))):
        return
    share = float(_share_from_rare_losses(shared_form(in_one_precision(problem))))
    if share > 0.5:
        warnings.warn(
            f"{share:.0%} of the value comes from losses rarer than one in a million, so the "
            f"answer depends on where the claim's data stops. Bound the loss as a cover would, by "
            f"Net(..., retention=...), or lower the risk aversion; if the tail is truly heavy and "
            f"uncovered, the value is infinite",
            stacklevel=stacklevel + 1,
        )


def _has_rare_states(law: Empirical | Tabulated) -> bool:
    if isinstance(law, Tabulated):
        p = np.asarray(law.probabilities)
        probabilities = np.minimum(p, 1 - p)
    else:
        weights = np.ones(law.values.size) if law.weights is None else np.asarray(law.weights)
        probabilities = weights / weights.sum()
    return bool(np.any((probabilities > 0) & (probabilities < RARE)))


@compiled
def _share_from_rare_losses(problem: Problem) -> Scalar:
    return Objective.of(problem).share_from_losses_below(NormalDist().inv_cdf(RARE), problem.x)
