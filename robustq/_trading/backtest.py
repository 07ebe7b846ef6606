"""Trading a strategy at discrete dates, on simulated paths or on a history of prices."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Float
from scipy.special import ndtri

from .._model.markets.base import AbstractMarket, Dynamics
from .._model.markets.history import checked_count, checked_number
from .._solvers.status import Status
from .._xla.compiled import compiled
from .breaches import breaches
from .hedge import Hedge
from .result import Backtest, ByPath
from .scenarios import Moves, Windows, simulated, steps_between
from .strategy import Strategy

# The limits keep a mistyped number from filling the memory or running for hours.
MAX_PATHS, MAX_STEPS, MAX_TRADES = 10_000_000, 100_000, 10**10
_DEFAULT_PATHS, _DEFAULT_STEPS = 10_000, 252
_PATHS_KEPT_WHOLE = 100
_PERCENTILES = np.arange(1, 100) / 100


def backtest(
    strategy: Strategy,
    prices: Any = None,
    *,
    steps: int | None = None,
    paths: int | None = None,
    cost: float = 0.0,
    seed: int = 0,
    periods_per_year: float | None = None,
) -> Backtest:
    """Trade `strategy`, self-financing, at evenly spaced dates from 0 to before the horizon.

    At each date the stocks are set to `strategy.holdings` for the state that prices imply, and the
    rest of the wealth, gains, losses and costs included, is in the bond.

    Args:
        strategy: What `replicate` returns.
        prices: A history, with a row per date and a column per stock; every run of rows that spans
            the horizon is one path. By default paths are simulated from the market.
        steps: The number of trading dates: by default 252, or every row of `prices`.
        paths: The number of simulated paths, by default 10,000.
        cost: The share of the money traded that is lost, such as 0.001.
        seed: Chooses the simulated paths.
        periods_per_year: The rows of `prices` in a year; by default from their dates, or else 252.

    Returns:
        The record of each path: `terminal` wealth beside its `target`, the `error` and `rms_error`,
        `turnover` and `costs`, the greatest `leverage` and `max_leverage`, and the `breaches` of
        the constraints. Use it to see what discrete trading and costs take from the optimum.

    Example:
        >>> result = rq.backtest(rq.replicate(rq.solve(problem)), steps=52, paths=2000)
        >>> print(f"{result.rms_error:.1f}")
        0.9
    """
    _check(strategy)
    if not 0 <= (cost := checked_number("cost", cost)) < 1:
        raise ValueError(f"cost must be a share from 0 to below 1 (0.001 is 0.1%), got {cost:g}")
    dynamics = dynamics_of(strategy.solution.problem.market)
    horizon, stocks = float(np.asarray(dynamics.times)[-1]), dynamics.theta.shape[1]
    loadings = np.asarray(strategy._process.loadings, float)
    if prices is None:
        if periods_per_year is not None:
            raise ValueError("periods_per_year describes prices; to simulate, give steps instead")
        steps = checked_count("steps", _DEFAULT_STEPS if steps is None else steps, 1, MAX_STEPS)
        most = min(MAX_PATHS // stocks, MAX_TRADES // (stocks * steps))
        paths = checked_count("paths", _DEFAULT_PATHS if paths is None else paths, 1, most)
        times = np.linspace(0, horizon, steps + 1)
        seed = checked_count("seed", seed, 0, 2**63)
        moves = simulated(steps_between(times, dynamics, loadings), paths, seed)
        return _trade(strategy, times, moves, paths, cost)
    if paths is not None:
        raise ValueError("paths is for a simulation; with prices, each run of rows is a path")
    windows = Windows.of(prices, stocks, horizon, periods_per_year)
    most = min(windows.length, MAX_STEPS, MAX_TRADES // (stocks * windows.paths))
    steps = checked_count("steps", windows.length if steps is None else steps, 1, most)
    rows = np.linspace(0, windows.length, steps + 1).round().astype(int)
    times = horizon * (rows / windows.length)
    laws = steps_between(times, dynamics, loadings)
    windows.compare(laws, horizon)
    return _trade(strategy, times, windows.moves(laws, rows), windows.paths, cost)


def _check(strategy: Strategy) -> None:
    if not isinstance(strategy, Strategy):
        raise ValueError(
            f"backtest needs the Strategy of replicate(solution), got {strategy!r:.80}"
        )
    solution = strategy.solution
    if isinstance(solution.cost, Tracer) or solution.status.ndim:
        raise ValueError("backtest takes one strategy at a time, outside jit, vmap and grad")
    if int(solution.status) != Status.SUCCESS:
        raise ValueError(f"the solve failed, so there is nothing to trade: {solution.message}")


@compiled(quick=True)
def dynamics_of(market: AbstractMarket) -> Dynamics:
    """`market.dynamics()` in one compiled call."""
    return market.dynamics()


class _Account(NamedTuple):
    """The traded portfolio on each path."""

    wealth_before_costs: ByPath  # The holdings do not depend on the costs.
    stocks: Float[np.ndarray, "stocks paths"]
    turnover: ByPath
    costs: ByPath  # With interest up to the horizon.
    leverage: ByPath  # The greatest so far.

    def wealth(self, discount: float) -> ByPath:
        return self.wealth_before_costs - self.costs * discount

    def traded_to(self, stocks: np.ndarray, cost: float, discount: float) -> "_Account":
        """The account with `stocks`, paid for from the bond."""
        traded = np.abs(stocks - self.stocks).sum(axis=0)
        costs = self.costs + cost / discount * traded
        account = self._replace(stocks=stocks, turnover=self.turnover + traded, costs=costs)
        return account._noting_leverage(discount)

    def grown(self, log_returns: np.ndarray, discount: float, next_discount: float) -> "_Account":
        """The account at the next date, before it is traded."""
        bond = (self.wealth_before_costs - self.stocks.sum(axis=0)) * (next_discount / discount)
        stocks = self.stocks * np.exp(log_returns)
        account = self._replace(wealth_before_costs=bond + stocks.sum(axis=0), stocks=stocks)
        return account._noting_leverage(next_discount)

    def _noting_leverage(self, discount: float) -> "_Account":
        leverage = _leverage(self.stocks, self.wealth(discount))
        return self._replace(leverage=np.maximum(self.leverage, leverage))


def _leverage(stocks: Float[np.ndarray, "stocks paths"], wealth: ByPath) -> ByPath:
    gross = np.abs(stocks).sum(axis=0)
    return np.divide(gross, wealth, out=np.where(gross > 0, np.inf, 0), where=wealth > 0)


def _trade(
    strategy: Strategy, times: np.ndarray, moves: Moves, paths: int, cost: float
) -> Backtest:
    hedge, nothing = Hedge.of(strategy, times), np.zeros(paths)
    account = _Account(nothing + float(strategy.solution.cost), nothing[None], *[nothing] * 3)
    scores = exact_leverage = nothing
    kept = np.linspace(0, paths - 1, min(paths, _PATHS_KEPT_WHOLE)).astype(int)
    wealth, exact_wealth = [], []
    for (now, then), move in zip(itertools.pairwise(hedge.dates), moves, strict=True):
        exact, discount = hedge.position(now, scores), float(now.discount)
        exact_leverage = np.maximum(exact_leverage, _leverage(exact.stocks, exact.wealth))
        wealth.append(account.wealth(discount)[kept])
        exact_wealth.append(exact.wealth[kept])
        account = account.traded_to(exact.stocks, cost, discount)
        account = account.grown(move[:-1], discount, float(then.discount))
        scores = scores + move[-1]
    account = account.traded_to(nothing[None], cost, discount=1.0)
    terminal, target = account.wealth(discount=1.0), hedge.payoff(scores)
    outcomes = np.stack([terminal, target]), np.stack([account.leverage, exact_leverage])
    return Backtest(
        terminal=terminal,
        target=target,
        turnover=account.turnover,
        costs=account.costs,
        p=_PERCENTILES.copy(),
        optimal_quantile=hedge.payoff(ndtri(_PERCENTILES)),
        breaches=breaches(strategy.solution.problem, scores, *outcomes),
        times=times,
        wealth=np.column_stack([*wealth, terminal[kept]]),
        exact_wealth=np.column_stack([*exact_wealth, target[kept]]),
        leverage=account.leverage,
        exact_leverage=exact_leverage,
    )
