"""What the certainty equivalent is most sensitive to: the effect of a small move in each input."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._analysis.summary.costs import Solve
from .._model import paths
from .._solvers.solution import Solution

STEP = 0.1
"""An input moves by this share of itself, or by this much if it is α or a correlation."""

_PURE_NUMBERS = ("alpha", "dependence.worst", "dependence.best")
# Scaling one of these as a whole changes nothing, or means nothing.
_UNSCALED = (
    "weights",
    "probabilities",
    "scores",
    "ends",
    "decay_rates",
    "times",
    "mix",
)


class Move(NamedTuple):
    """The change in the certainty equivalent; NaN if there is no solution on either side."""

    parameter: str  # Its full dotted path.
    is_relative: bool
    step: float
    effect: float


def moves(solution: Solution, solve: Solve) -> list[Move]:
    """A move for each input, the greatest effect first. A list of numbers moves as a whole.

    Each is solved anew. That needs no further compiled code, and sees a limit that begins to bind.
    """
    found = [
        _move(solution, name, np.asarray(value), solve)
        for name, value in paths.parameters(solution.problem).items()
        if eqx.is_inexact_array(value) and _can_move(name, np.asarray(value))
    ]
    return sorted(found, key=lambda move: -abs(np.nan_to_num(move.effect)))


def _move(solution: Solution, name: str, value: np.ndarray, solve: Solve) -> Move:
    """A step up; or down, where that is out of range or has no solution."""
    is_relative = name not in _PURE_NUMBERS
    for step in (STEP, -STEP):
        moved = (value + step * (value if is_relative else 1)).astype(value.dtype)
        try:
            problem = solution.problem.replace(**{name: moved})
        except ValueError:
            continue
        if (other := solve(problem)).success:
            effect = float(other.certainty_equivalent) - float(solution.certainty_equivalent)
            return Move(name, is_relative, step, effect)
    return Move(name, is_relative, STEP, np.nan)


def _can_move(name: str, value: np.ndarray) -> bool:
    field = name.rpartition(".")[2]
    if field in _UNSCALED or (field == "share" and value == 1):  # Then there is no quota share.
        return False
    return name in _PURE_NUMBERS or bool(np.isfinite(value).all() and value.any())
