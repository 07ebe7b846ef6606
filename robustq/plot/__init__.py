"""Pictures of results, with matplotlib (the `plot` extra).

Each function draws on `ax`, or on a new figure if there is none, and returns the axes. None
changes a matplotlib setting.
"""

from ._fits import fit
from ._sensitivities import sensitivities
from ._solutions import payoff, quantile, slack
from ._sweeps import heatmap, sweep
from ._trading import backtest, holdings

__all__ = [
    "backtest",
    "fit",
    "heatmap",
    "holdings",
    "payoff",
    "quantile",
    "sensitivities",
    "slack",
    "sweep",
]
