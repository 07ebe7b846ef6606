"""Pictures of a trading strategy and of its backtest."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import ArrayLike

from .._model.constraints import Leverage
from .._solvers.feasibility.explanation import describe
from .._trading.result import Backtest
from .._trading.strategy import Strategy
from . import _style
from ._solutions import profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARES_OF_HORIZON = np.array([0, 0.5, 0.9, 0.99])
# Wealth runs between these quantiles of the payoff, and a little to either side of today's.
_SHOWN_PROBABILITIES, _MARGIN, _POINTS = (0.005, 0.99), 0.1, 199
# Holdings within this share of the wealth are no loan, even in float32.
_ROUNDING = 1e-4
# Whole paths are drawn from bad to good ones, as the first few may all be alike.
_PATH_RANKS = np.linspace(0.05, 0.95, 5)


def holdings(
    strategy: Strategy,
    ax: "Axes | None" = None,
    *,
    t: ArrayLike | None = None,
    stock: int | None = None,
) -> "Axes":
    """The money in stocks against the portfolio's wealth: the rule to trade by.

    Args:
        strategy: What `replicate` returns.
        ax: The axes to draw on; by default those of a new figure.
        t: The times, in years, each with a curve; by default 0, 50%, 90% and 99% of the horizon.
        stock: One stock, counting from 0; by default they are added up.

    Returns:
        The axes.

    Example:
        >>> print(rq.plot.holdings(rq.replicate(rq.solve(problem)), t=0.5).get_ylabel())
        Money in stocks
    """
    if not isinstance(strategy, Strategy):
        raise ValueError(f"this needs the Strategy that replicate returns, got {strategy!r:.80}")
    shape, today = profile(strategy.solution), float(strategy.solution.cost)
    if t is None:
        t = np.asarray(strategy._process.times)[-1] * _SHARES_OF_HORIZON
    times = np.ravel(np.asarray(t, float))
    low, high = np.interp(_SHOWN_PROBABILITIES, shape.p, shape.wealth)
    low, high = (1 - _MARGIN) * min(low, today), max(high, (1 + _MARGIN) * today)
    wealth = np.union1d(np.linspace(low, high, _POINTS), today)
    money = np.asarray(strategy.holdings_from_wealth(times[:, None], wealth[None]))
    if stock is not None and stock not in range(money.shape[-1]):
        raise ValueError(f"stock must be from 0 to {money.shape[-1] - 1}, got {stock!r:.80}")
    is_gross = stock is None and (money >= 0).all()
    money = money.sum(axis=-1) if stock is None else money[..., int(stock)]
    ax = _style.axes(ax)
    for time, row in zip(times, money, strict=True):
        _style.curve(ax, wealth, row, f"t = {time:.4g}")
    for row in money[times == 0][:1]:
        ax.plot(today, row[wealth == today], "o", color=_style.GUIDE, label="Today")
    if stock is None and (money > (1 + _ROUNDING) * wealth).any():
        _multiple_of_wealth(ax, 1, wealth, money, "--", "Borrowing above this")
    for limit in strategy.solution.problem.constraints:
        if isinstance(limit, Leverage) and is_gross:
            _multiple_of_wealth(ax, float(limit.ratio), wealth, money, ":", describe(limit))
    what = "stocks" if stock is None else f"stock {stock}"
    return _style.finish(ax, "Wealth of the portfolio at time t", f"Money in {what}")


def _multiple_of_wealth(
    ax: "Axes", ratio: float, wealth: np.ndarray, money: np.ndarray, dashes: str, label: str
) -> None:
    # Beyond the most that is held, the line would only stretch the picture.
    shown = wealth[ratio * wealth <= (1 + _ROUNDING) * money.max()]
    if shown.size:
        ax.plot(shown, ratio * shown, dashes, color=_style.GUIDE, linewidth=1, label=label)


def backtest(
    result: Backtest, ax: "Axes | None" = None, *, show: Literal["quantile", "paths"] = "quantile"
) -> "Axes":
    """What trading at discrete dates delivered, beside the optimum.

    Args:
        result: What `robustq.backtest` returns.
        ax: The axes to draw on; by default those of a new figure.
        show: "quantile" for the law of terminal wealth, or "paths" for five paths over time.

    Returns:
        The axes.

    Example:
        >>> result = rq.backtest(rq.replicate(rq.solve(problem)), steps=12, paths=200)
        >>> print(rq.plot.backtest(result, show="paths").get_xlabel())
        Time in years
    """
    if not isinstance(result, Backtest):
        raise ValueError(f"this needs the result of backtest, got {result!r:.80}")
    if show not in ("quantile", "paths"):
        raise ValueError(f'show must be "quantile" or "paths", got {show!r:.80}')
    ax = _style.axes(ax)
    exact = {"color": _style.GUIDE, "linestyle": "--", "linewidth": 1}
    if show == "paths":
        order = np.argsort(result.exact_wealth[:, -1])
        for row in np.unique(order[(_PATH_RANKS * order.size).astype(int)]):
            ax.plot(result.times, result.wealth[row], color=_style.COLOURS[0], label="Traded")
            ax.plot(result.times, result.exact_wealth[row], label="Continuous trading", **exact)
        return _style.finish(ax, "Time in years", "Wealth of the portfolio")
    count = result.terminal.size
    _style.curve(ax, result.p, result.quantile, f"Traded, on {count:,} path{'s' * (count > 1)}")
    # It parts from the optimal quantile through the sample of prices, not through trading.
    on_paths = np.quantile(result.target, result.p)
    _style.curve(ax, result.p, on_paths, "Optimal payoff on those paths", linewidth=1)
    ax.plot(result.p, result.optimal_quantile, label="Optimal quantile", **exact)
    return _style.finish(ax, _style.PROBABILITY, _style.WEALTH, corner="upper left")
