"""The work behind the page: the answer, its checks, and the answer at each setting."""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax

from .._analysis.pricing import indifference_price
from .._analysis.stress import stress_test
from .._analysis.summary.costs import Costs, costs, variants_of
from .._analysis.summary.position import Position, why_not_traded
from .._model.part import with_fields
from .._model.problem import Problem
from .._solvers.solution import AbstractSolver, Solution, as_solved
from .._solvers.status import ConvergenceError, InfeasibleError, Status
from .._solvers.verification import Verification, verify
from .._trading.strategy import replicate
from .._xla.cores import cores
from . import curves
from .curves import Curve, MarketIndex, TotalWealth, Vector
from .moves import Move, moves
from .sliders import Slider, sliders

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result")

# Beyond so many threads the work in NumPy, which holds Python's lock, sets the pace.
_MOST_THREADS = 4


class Answer(NamedTuple):
    """The optimum at one setting of the sliders. Without stocks to trade it has no holdings."""

    certainty_equivalent: float
    position: Position | None
    payoff: Curve
    total_wealth: list[Vector]  # Its quantiles in the worst case and in the best.
    halfway: tuple[Curve, Curve] | None


class Findings(NamedTuple):
    """Where a part could not be worked out, the reason stands in its place."""

    solution: Solution
    costs: Costs
    price: float | str
    moves: list[Move]
    stress: "pd.DataFrame | str"
    verification: Verification
    sliders: list[Slider]
    answers: dict[tuple[int, ...], Answer | Status]  # By the stop of each slider.

    @property
    def own(self) -> Answer:
        """The answer to the problem as it was given."""
        answer = self.answers[tuple(slider.own for slider in self.sliders)]
        assert isinstance(answer, Answer)
        return answer


def findings(solution: Solution, solver: AbstractSolver) -> Findings:
    """All that the page shows of a successful solution. The parts are worked out side by side."""
    problem, offered = solution.problem, sliders(solution.problem)
    resolve = variants_of(solution, solver)

    def answer_at(stops: tuple[int, ...], total: TotalWealth) -> Answer | Status:
        changes = {}
        for slider, stop in zip(offered, stops, strict=True):
            changes |= {} if stop == slider.own else slider.stops[stop].changes
        return _answer(resolve(problem.replace(**changes)) if changes else solution, total)

    pool = ThreadPoolExecutor(min(cores(), _MOST_THREADS))
    try:
        start = functools.partial(_start, pool)
        # Those that compile the most come first.
        price = start(_or_reason, lambda: float(indifference_price(problem, solver)))
        moved = start(moves, solution, resolve)
        checked = start(_verified, solution)
        stress = start(_or_reason, lambda: stress_test(problem, solver=solver))
        limits = start(costs, solution, resolve)
        total = TotalWealth.of(_with_tabulated_claim(solution))
        settings = itertools.product(*(range(len(slider.stops)) for slider in offered))
        answers = {stops: start(answer_at, stops, total) for stops in settings}
        return Findings(
            solution,
            limits.result(),
            price.result(),
            moved.result(),
            stress.result(),
            checked.result(),
            offered,
            {stops: answer.result() for stops, answer in answers.items()},
        )
    finally:
        pool.shutdown(cancel_futures=True)


def _start(
    pool: ThreadPoolExecutor, function: Callable[..., Result], *arguments: Any
) -> Future[Result]:
    """Run `function` under the caller's settings of JAX, which may hold for its thread alone."""
    config: Any = jax.config
    x64, ranks = config.jax_enable_x64, config.jax_numpy_rank_promotion
    dtypes = config.jax_numpy_dtype_promotion

    def run() -> Result:
        with (
            jax.enable_x64(x64),
            jax.numpy_rank_promotion(ranks),
            jax.numpy_dtype_promotion(dtypes),
        ):
            return function(*arguments)

    return pool.submit(run)


def _or_reason(work: Callable[[], Result]) -> Result | str:
    """These parts solve the problem without its claim too, and that one may have no solution."""
    try:
        return work()
    except (InfeasibleError, ConvergenceError) as reason:
        return str(reason)


def _with_tabulated_claim(solution: Solution) -> Problem:
    """The problem with the solver's table of the claim, but the user's own dependence.

    The solver's stand-in for that has lost the correlations, and takes V's smoothness on trust.
    """
    return with_fields(as_solved(solution).problem, {"dependence": solution.problem.dependence})


def _verified(solution: Solution) -> Verification:
    problem = _with_tabulated_claim(solution)
    return verify(problem, solution.quantile, log_multiplier=solution.log_multiplier)


def _answer(solution: Solution, total: TotalWealth) -> Answer | Status:
    if not solution.success:
        return Status(int(solution.status))
    market, position, index, halfway = solution.problem.market, None, None, None
    if why_not_traded(market) is None:
        strategy, index = replicate(solution), MarketIndex.of(market)
        position, halfway = Position.of(strategy), curves.halfway(strategy, index)
    table = curves.payoff_table(solution)
    worth = float(solution.certainty_equivalent)
    return Answer(worth, position, curves.payoff(table, index), total.quantiles(table), halfway)
