"""The result of a backtest."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .breaches import Breach

ByPath = Float[np.ndarray, " paths"]


class Backtest(eqx.Module):
    """What trading at discrete dates achieved; made by `backtest`. Amounts are in money.

    Attributes:
        terminal: Each path's wealth at the horizon, after costs.
        target: The optimal payoff on each path.
        turnover: The stock bought and sold on each path, from the first purchase to the last sale.
        costs: What that cost, with interest to the horizon.
        p: The probabilities 0.01, 0.02, ... 0.99.
        optimal_quantile: The solution's quantile at `p`.
        breaches: A `Breach` for wealth never being negative, then one for each constraint.
        times: The trading dates, in years, and the horizon.
        wealth: The traded portfolio at `times`, on up to 100 evenly chosen paths.
        exact_wealth: What continuous trading would have had on those paths.
        leverage: Each path's greatest money in stocks, long plus short, over its wealth after
            costs, just before or after a trade. It is inf if stocks were held with no wealth left.
        exact_leverage: The same for the strategy's own holdings and wealth at the trading dates.
    """

    terminal: ByPath
    target: ByPath
    turnover: ByPath
    costs: ByPath
    p: Float[np.ndarray, " levels"]
    optimal_quantile: Float[np.ndarray, " levels"]
    breaches: tuple[Breach, ...]
    times: Float[np.ndarray, " steps+1"]
    wealth: Float[np.ndarray, "shown steps+1"]
    exact_wealth: Float[np.ndarray, "shown steps+1"]
    leverage: ByPath
    exact_leverage: ByPath

    @property
    def error(self) -> ByPath:
        """The replication error on each path, before costs."""
        return self.terminal + self.costs - self.target

    @property
    def rms_error(self) -> float:
        """The root mean square of `error`."""
        return float(np.sqrt(np.mean(self.error**2)))

    @property
    def quantile(self) -> Float[np.ndarray, " levels"]:
        """The quantile of `terminal` at `p`."""
        return np.quantile(self.terminal, self.p)

    @property
    def max_leverage(self) -> float:
        """The greatest `leverage` on any path."""
        return float(np.max(self.leverage))
