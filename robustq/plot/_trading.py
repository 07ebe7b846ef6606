"""Pictures of a trading strategy and of its backtest."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import ArrayLike

from .._trading.result import Backtest
from .._trading.strategy import Strategy
from . import _style
from ._solutions import profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def holdings(
    strategy: Strategy,
    ax: "Axes | None" = None,
    *,
    t: ArrayLike | None = None,
    stock: int | None = None,
) -> "Axes":
    """The money in stocks against the portfolio's wealth, a curve for each time in `t`.

    By default the times are 0, 50%, 90% and 99% of the horizon, and the stocks are added up;
    `stock` picks one, counting from 0.
    """
    if not isinstance(strategy, Strategy):
        raise ValueError(f"this needs the Strategy that replicate returns, got {strategy!r:.80}")
    shape, today = profile(strategy.solution), float(strategy.solution.cost)
    if t is None:
        horizon = np.asarray(strategy.solution.problem.market.dynamics().times)[-1]
        t = horizon * np.array([0, 0.5, 0.9, 0.99])
    times = np.ravel(np.asarray(t, float))
    low, high = np.interp([0.005, 0.99], shape.p, shape.wealth)
    wealth = np.union1d(np.linspace(0.9 * min(low, today), max(high, 1.1 * today), 199), today)
    money = np.asarray(strategy.holdings_from_wealth(times[:, None], wealth[None]))
    if stock is not None and stock not in range(money.shape[-1]):
        raise ValueError(f"stock must be from 0 to {money.shape[-1] - 1}, got {stock!r:.80}")
    money = money.sum(axis=-1) if stock is None else money[..., int(stock)]
    ax = _style.axes(ax)
    for time, row in zip(times, money, strict=True):
        _style.curve(ax, wealth, row, f"t = {time:.4g}")
    for row in money[times == 0][:1]:
        ax.plot(today, row[wealth == today], "o", color=_style.GUIDE, label="Today")
    if stock is None and (money > wealth).any():
        # Beyond the most that is held, this line would only stretch the picture.
        shown = wealth[wealth <= money.max()]
        ax.plot(shown, shown, "--", color=_style.GUIDE, linewidth=1, label="Borrowing above this")
    what = "stocks" if stock is None else f"stock {stock}"
    return _style.finish(ax, "Wealth of the portfolio at time t", f"Money in {what}")


def backtest(
    result: Backtest, ax: "Axes | None" = None, *, show: Literal["quantile", "paths"] = "quantile"
) -> "Axes":
    """A backtest's terminal wealth beside the optimal quantile, or a few of its paths over time."""
    if not isinstance(result, Backtest):
        raise ValueError(f"this needs the result of backtest, got {result!r:.80}")
    if show not in ("quantile", "paths"):
        raise ValueError(f'show must be "quantile" or "paths", got {show!r:.80}')
    ax = _style.axes(ax)
    exact = {"color": _style.GUIDE, "linestyle": "--", "linewidth": 1}
    if show == "paths":
        # Paths from bad to good ones, as the first few may all be alike.
        order = np.argsort(result.exact_wealth[:, -1])
        for row in np.unique(order[(np.linspace(0.05, 0.95, 5) * order.size).astype(int)]):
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
