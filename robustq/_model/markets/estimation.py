"""The constant coefficients of a market, estimated from its history."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .history import Table, checked_number, read_history, read_prices

Coefficients = tuple[float, Float[np.ndarray, " stocks"], Float[np.ndarray, "stocks stocks"]]

_WILDEST_VOLATILITY = 3.0


def estimate_from_prices(prices: Any, periods_per_year: float, r: float) -> Coefficients:
    """r, b and sigma. A return across rows with a missing price counts for the time it spans."""
    period = 1 / checked_number("periods_per_year", periods_per_year, above=0)
    history = read_prices(prices)
    rows = _complete_rows(history.values)
    logs = np.diff(np.log(history.values[rows]), axis=0)
    return checked_number("r", r), *_fit(logs, period * np.diff(rows), history.names)


def estimate_from_returns(
    returns: Any,
    periods_per_year: float,
    percent: bool,
    excess: bool,
    r: float | None,
    riskless: Any,
) -> Coefficients:
    """r, b and sigma, from the stocks' returns measured in bonds."""
    period = 1 / checked_number("periods_per_year", periods_per_year, above=0)
    for name, flag in (("percent", percent), ("excess", excess)):
        if not isinstance(flag, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {flag!r:.80}")
    unit = 0.01 if percent else 1.0
    ruin = "a return must be above -100%" + ("" if percent else "; is percent=True meant?")
    history = read_history(returns, "returns")
    if riskless is not None:
        past = read_history(riskless, "riskless")
        dated = past.dates is not None and history.dates is not None
        if past.values.shape != (len(history.values), 1) or (
            dated and np.any(past.dates != history.dates)
        ):
            raise ValueError(
                f"riskless must be one column with the same {len(history.values)} rows as "
                f"returns, and the same dates if any; got shape {past.values.shape}"
            )
        if not dated:
            # Rows that were given side by side stay so, whichever of the two was sorted by date.
            history, past = (
                read_history(np.asarray(table, float), label)._replace(names=known.names)
                for table, label, known in (
                    (returns, "returns", history),
                    (riskless, "riskless", past),
                )
            )
        past.refuse(unit * past.values <= -1, ruin)
        bond = unit * past.values
    elif r is None:
        raise ValueError("give the interest rate r, or each period's riskless return")
    else:
        bond = np.full((len(history.values), 1), np.expm1(checked_number("r", r) * period))
    total = unit * history.values + (bond if excess else 0)
    history.refuse(total <= -1, ruin)
    logs = np.log1p(total) - np.log1p(bond)
    rows = _complete_rows(logs)
    premium, sigma = _fit(logs[rows], np.full(len(rows), period), history.names)
    rate = float(np.log1p(bond[rows]).mean() / period) if r is None else checked_number("r", r)
    return rate, rate + premium, sigma


def _complete_rows(values: Table) -> np.ndarray:
    rows = np.flatnonzero(~np.isnan(values).any(axis=1))
    if missing := len(values) - len(rows):
        message = f"{missing} of {len(values)} rows have a missing value and are left out"
        warnings.warn(message, stacklevel=4)
    return rows


def _fit(logs: Table, years: Float[np.ndarray, " rows"], names: list[str]) -> tuple[Any, Any]:
    """The appreciation rates and volatility matrix behind log returns that each span `years`."""
    count, stocks = logs.shape
    if count <= stocks:
        raise ValueError(
            f"estimating {stocks} stocks needs at least {stocks + 1} returns, got {count}; "
            f"the table has a row per date and a column per stock"
        )
    growth = logs.sum(axis=0) / years.sum()
    shocks = (logs - np.outer(years, growth)) / np.sqrt(years * (count - 1))[:, None]
    # QR gives the covariance's Cholesky factor without squaring its condition number.
    factor = np.transpose(np.linalg.qr(shocks, mode="r"))
    volatilities = np.linalg.norm(factor, axis=1)
    for name, own, volatility in zip(names, np.diag(factor), volatilities, strict=True):
        if abs(own) <= 1e-6 * volatility + 1e-10:
            raise ValueError(
                f"sigma would be singular: column {name} is riskless or a combination of the "
                f"columns before it; leave it out"
            )
        if volatility > _WILDEST_VOLATILITY:
            message = f"column {name} has a volatility of {volatility:.0%} a year; check the units"
            warnings.warn(message, stacklevel=4)
    return growth + volatilities**2 / 2, np.tril(factor * np.sign(np.diag(factor)))
