"""What the certainty equivalent is most sensitive to: the effect of a small move in each input."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._analysis.sensitivities import sensitivities
from .._model import paths
from .._model.distributions.padding import padded
from .._model.problem import Problem
from .._solvers.solution import AbstractSolver, Solution

STEP = 0.1
"""An input moves by this share of itself, or by this much if it is α or a correlation."""

_PURE_NUMBERS = ("alpha", "dependence.worst", "dependence.best")
# Scaling one of these as a whole changes nothing, or means nothing.
_UNSCALED = (
    "weights", "length", "probabilities", "scores", "ends", "decay_rates", "times", "mix",
)  # fmt: skip


class Move(NamedTuple):
    """The change in the certainty equivalent, by its slope; NaN where it has none."""

    parameter: str  # Its full dotted path.
    is_relative: bool
    step: float
    effect: float


def moves(problem: Problem, solver: AbstractSolver) -> list[Move]:
    """A move for each input, the greatest effect first. A list of numbers moves as a whole."""
    problem = padded(problem)
    values = {
        name: np.asarray(value)
        for name, value in paths.parameters(problem).items()
        if eqx.is_inexact_array(value) and _can_move(name, np.asarray(value))
    }
    found = []
    for name, slope in sensitivities(problem, _worth, list(values), solver=solver).items():
        is_relative = name not in _PURE_NUMBERS
        direction = values[name] if is_relative else 1
        has_room = paths.domain(problem, name).contains(values[name] + STEP * direction).all()
        step = STEP if has_room else -STEP
        effect = step * float(np.sum(np.asarray(slope) * direction))
        found.append(Move(name, is_relative, step, effect))
    return sorted(found, key=lambda move: -abs(np.nan_to_num(move.effect)))


def _worth(solution: Solution) -> object:
    return solution.certainty_equivalent


def _can_move(name: str, value: np.ndarray) -> bool:
    field = name.rpartition(".")[2]
    if field in _UNSCALED or (field == "share" and value == 1):  # Then there is no quota share.
        return False
    return name in _PURE_NUMBERS or bool(np.isfinite(value).all() and value.any())
