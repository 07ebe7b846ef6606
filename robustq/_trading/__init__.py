"""Delivering an optimal payoff by trading: the strategy and its backtest."""
