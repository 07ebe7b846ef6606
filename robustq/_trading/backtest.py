"""Trading a strategy at discrete dates, on simulated paths or on a history of prices."""

import itertools
from typing import Any

import numpy as np
from jax.core import Tracer
from scipy.special import ndtri

from .._model.markets.base import Dynamics
from .._model.markets.history import checked_count, checked_number
from .._model.problem import Problem
from .._xla.compiled import compiled
from .hedge import Hedge
from .scenarios import Moves, Windows, simulated, steps_between
from .strategy import Strategy
from .track_record import Backtest, breaches

MAX_PATHS, MAX_STEPS, MAX_TRADES = 10_000_000, 100_000, 10**10
_SHOWN = 100
_P = np.arange(1, 100) / 100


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
    """
    _check(strategy)
    if not 0 <= (cost := checked_number("cost", cost)) < 1:
        raise ValueError(f"cost must be a share from 0 to below 1 (0.001 is 0.1%), got {cost:g}")
    dynamics = _dynamics(strategy.solution.problem)
    horizon, stocks = float(dynamics.times[-1]), dynamics.theta.shape[1]
    loadings = np.asarray(strategy._process.loadings, float)
    if prices is None:
        if periods_per_year is not None:
            raise ValueError("periods_per_year describes prices; to simulate, give steps instead")
        steps = checked_count("steps", 252 if steps is None else steps, 1, MAX_STEPS)
        most = min(MAX_PATHS // stocks, MAX_TRADES // (stocks * steps))
        paths = checked_count("paths", 10_000 if paths is None else paths, 1, most)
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
    if not solution.success:
        raise ValueError(f"the solve failed, so there is nothing to trade: {solution.message}")


@compiled(quick=True)
def _dynamics(problem: Problem) -> Dynamics:
    return problem.market.dynamics()


def _trade(
    strategy: Strategy, times: np.ndarray, moves: Moves, paths: int, cost: float
) -> Backtest:
    solution, hedge = strategy.solution, Hedge.of(strategy, times)
    shown = np.linspace(0, paths - 1, min(paths, _SHOWN)).astype(int)
    # Until the end `wealth` is before costs, which the holdings do not depend on.
    wealth, (scores, turnover, costs) = np.full(paths, float(solution.cost)), np.zeros((3, paths))
    held, record = np.zeros((1, paths)), []
    for (now, then), move in zip(itertools.pairwise(hedge.dates), moves, strict=True):
        exact, wanted = hedge.position(now, scores)
        record.append(((wealth - costs * now.discount)[shown], exact[shown]))
        traded = np.abs(wanted - held).sum(axis=0)
        turnover, costs = turnover + traded, costs + cost * traded / now.discount
        held = wanted * np.exp(move[:-1])
        wealth = (wealth - wanted.sum(axis=0)) * (then.discount / now.discount) + held.sum(axis=0)
        scores = scores + move[-1]
    sold = np.abs(held).sum(axis=0)
    turnover, costs = turnover + sold, costs + cost * sold
    terminal, target = wealth - costs, hedge.payoff(scores)
    record.append((terminal[shown], target[shown]))
    return Backtest(
        terminal,
        target,
        turnover,
        costs,
        _P.copy(),
        hedge.payoff(ndtri(_P)),
        breaches(solution.problem, scores, terminal, target),
        times,
        *np.transpose(record, (1, 2, 0)),
    )
