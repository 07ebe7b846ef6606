"""How a solve can end, and the errors that say so."""

import enum


class Status(enum.IntEnum):
    """The codes in `Solution.status`. Sweep stores hold them, so a code never changes meaning."""

    SUCCESS = 0
    INVALID_INPUT = 1
    INFEASIBLE = 2
    NOT_CONVERGED = 3
    HEAVY_TAILS = 4

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "solved",
    Status.INVALID_INPUT: (
        "a parameter is outside its domain; build this problem outside jit and vmap to see which"
    ),
    Status.INFEASIBLE: (
        "no payoff within the budget meets the constraints; raise x to minimum_budget(problem), "
        "or relax them"
    ),
    Status.NOT_CONVERGED: (
        "the solver did not reach its tolerance; raise its max_steps or its resolution, use "
        "float64, and check that the utility is rising and strictly concave"
    ),
    Status.HEAVY_TAILS: (
        "the value or the cost is infinite, or comes from states too rare to represent; "
        "bound the claim's losses, add a Cap, or use float64"
    ),
}


class InfeasibleError(RuntimeError):
    """No payoff within the budget meets the constraints.

    `minimum_budget` is the cost of the cheapest payoff that does, infinite if they contradict each
    other, and `constraints` holds the positions in `problem.constraints` of those responsible.
    """

    def __init__(
        self, message: str, minimum_budget: float = float("nan"), constraints: tuple[int, ...] = ()
    ) -> None:
        super().__init__(message)
        self.minimum_budget = minimum_budget
        self.constraints = constraints


class ConvergenceError(RuntimeError):
    """The solver stopped short of its tolerance."""
