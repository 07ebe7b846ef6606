"""How a solve can end, and the errors that say so."""

import enum


class Status(enum.IntEnum):
    """How a solve ended: the codes in `Solution.status`.

    Use them after `throw=False`, `jit` or `vmap`, where a failure raises nothing. Sweep stores hold
    them, so a code never changes its meaning.

    Attributes:
        SUCCESS: Solved.
        INVALID_INPUT: A traced parameter is outside its domain.
        INFEASIBLE: No payoff within the budget meets the constraints.
        NOT_CONVERGED: The solver stopped short of its tolerance.
        HEAVY_TAILS: The value or the cost is infinite, or rests on states too rare to represent.
        message: What happened, and the remedy, in words.

    Example:
        >>> rq.Status(int(rq.solve(problem, throw=False).status)).name
        'SUCCESS'
    """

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
        "bound the claim's losses with a cover, as in Loss(Net(losses, retention=...)), lower the "
        "risk aversion, add a Cap, or use float64"
    ),
}


class InfeasibleError(RuntimeError):
    """No payoff within the budget meets the constraints.

    Catch it to learn what budget would do, and which constraints to relax.

    Attributes:
        minimum_budget: The price today of the cheapest payoff that meets them; infinite if they
            contradict each other.
        constraints: The positions in `problem.constraints` of those that are responsible.

    Example:
        >>> try:
        ...     rq.solve(problem.replace(constraints=[rq.Floor(10)]))
        ... except rq.InfeasibleError as error:
        ...     print(f"{error.minimum_budget:.2f}", error.constraints)
        9.80 (0,)
    """

    def __init__(
        self, message: str, minimum_budget: float = float("nan"), constraints: tuple[int, ...] = ()
    ) -> None:
        super().__init__(message)
        self.minimum_budget = minimum_budget
        self.constraints = constraints


class ConvergenceError(RuntimeError):
    """The solver stopped short of its tolerance, or the value is infinite.

    The message says which, and gives the remedy.

    Example:
        >>> try:
        ...     rq.solve(problem.replace(gammas=[1e300, 1e300], low=-1e300))
        ... except rq.ConvergenceError:
        ...     print("no answer")
        no answer
    """
