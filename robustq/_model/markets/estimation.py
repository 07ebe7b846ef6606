"""The constant coefficients of a market, estimated from its history."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..warning import warn
from .frames import Frame, as_frame, show_date
from .history import (
    LARGEST_MOVE,
    History,
    Table,
    checked_history,
    checked_number,
    oldest_first,
    read_prices,
)

_WILDEST_VOLATILITY = 3.0  # A year's; the wildest cryptocurrencies stay below it.
_HIGHEST_RATE = 0.3  # A year's riskless rate above this is more likely a percentage.
_LONG_RUN = 20  # A stock gains in this many periods running about once in a million.
_LONG_WALK, _RESTLESS = 50, 1.4  # Of random walks this long, under 1 in 10,000 is this restless.
_STEADY = 10  # A stock's mean return is never this many standard deviations; its mean price is.
_FIVE_DAY_WEEKS = (200, 310)  # Periods a year in this range are days without the weekends.
_ABSURD_GAIN = 0.5  # No stock gains this much in every period.
_QUIETEST_PERCENT = 0.5  # Every stock moves by more than this, in percent, in a long run.

# A column is redundant if its own risk, beside the columns before it, is within rounding of 0:
# this share of its volatility, or this much in all.
_REDUNDANT_SHARE, _RISKLESS_VOLATILITY = 1e-6, 1e-10


class Estimates(NamedTuple):
    """The first arguments of `MultiAsset`."""

    r: float
    b: Float[np.ndarray, " stocks"]
    sigma: Float[np.ndarray, "stocks stocks"]


def estimate_from_prices(prices: Any, periods_per_year: float, r: float) -> Estimates:
    """The market behind `prices`. A return across missing rows counts for the time it spans."""
    frequency = checked_number("periods_per_year", periods_per_year, above=0)
    history = read_prices(prices, frequency)
    _report_missing(history.values)
    history = history.select(_trading_periods(history, frequency))
    history.check_frequency(frequency)
    for row in np.flatnonzero(history.gaps())[:1]:
        warn(
            f"the prices skip from the row {history.place(row)} to that {history.place(row + 1)}, "
            f"which counts as one period; add rows of NaN for the dates between"
        )
    rows = _complete_rows(history.values)
    log_prices = np.log(history.values[rows])
    b, sigma = _fit(np.diff(log_prices, axis=0), np.diff(rows) / frequency, history.names)
    _check_wandering(log_prices, history.names)
    return Estimates(_plausible_rate(checked_number("r", r), "r"), b, sigma)


def estimate_from_returns(
    returns: Any,
    periods_per_year: float,
    percent: bool,
    excess: bool,
    r: float | None,
    riskless: Any,
) -> Estimates:
    """The market behind `returns`: the stocks earn over `r` what they earned over the bond."""
    frequency = checked_number("periods_per_year", periods_per_year, above=0)
    for name, flag in (("percent", percent), ("excess", excess)):
        if not isinstance(flag, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {flag!r:.80}")
    if r is None and riskless is None:
        raise ValueError("give the interest rate r, or each period's riskless return")
    unit = 0.01 if percent else 1.0
    ruin = "a return must be above -100%" + ("" if percent else "; is percent=True meant?")

    frame = as_frame(returns, "returns", frequency)
    history = checked_history(frame, "returns", percent=0.01 / unit)
    if riskless is None:
        bond = np.full((len(history.values), 1), np.expm1(checked_number("r", r) / frequency))
    else:
        beside = _aligned(as_frame(riskless, "riskless", frequency), frame)
        past = checked_history(beside, "riskless", percent=0.01 / unit)
        past.refuse(unit * past.values <= -1, ruin)
        bond = unit * past.values
    total = unit * history.values + (bond if excess else 0)
    history.refuse(total <= -1, ruin)
    _check_units(history, unit)
    by_date = history.select(oldest_first(history))
    by_date.select(_trading_periods(by_date, frequency)).check_frequency(frequency)

    logs = np.log1p(total) - np.log1p(bond)
    _report_missing(logs)
    rows = _complete_rows(logs)
    premium, sigma = _fit(logs[rows], np.full(len(rows), 1 / frequency), history.names)
    earned = float(np.log1p(bond[rows]).mean() * frequency)
    _plausible_rate(earned, "r" if riskless is None else "the mean of riskless")
    rate = earned if r is None else checked_number("r", r)
    return Estimates(rate, rate + premium, sigma)


def _aligned(riskless: Frame, returns: Frame) -> Frame:
    """The riskless return of each row of `returns`: by date, by label, or else by position."""
    rows = np.arange(len(riskless.values))
    if riskless.dates is not None and returns.dates is not None:
        order = np.argsort(riskless.dates)
        rows = order[np.searchsorted(riskless.dates[order], returns.dates) % len(order)]
        if (absent := returns.dates[riskless.dates[rows] != returns.dates]).size:
            day = show_date(absent[0])
            raise ValueError(f"riskless must have the same dates as returns, but lacks {day}")
    elif riskless.labels is not None and returns.labels is not None and riskless.labels.is_unique:
        by_label = riskless.labels.get_indexer(returns.labels)
        rows = by_label if np.array_equal(np.sort(by_label), rows) else rows
    if riskless.values[rows].shape != (len(returns.values), 1):
        raise ValueError(
            f"riskless must be one column with the same {len(returns.values)} rows as returns, "
            f"got shape {riskless.values.shape}"
        )
    return returns._replace(values=riskless.values[rows], names=riskless.names)


def _trading_periods(history: History, periods_per_year: float) -> np.ndarray:
    """Flags for the rows that are periods. Some daily files list each weekend, with no numbers."""
    every = np.ones(len(history.values), bool)
    fewest, most = _FIVE_DAY_WEEKS
    if history.dates is None or not fewest < periods_per_year < most:
        return every
    weekdays = np.is_busday(history.dates.astype("datetime64[D]"))
    return weekdays if np.isnan(history.values[~weekdays]).all() else every


def _check_wandering(log_prices: Table, names: list[str]) -> None:
    """Warn of a column that does not move as a price does, though all its numbers are positive."""
    for name, column in zip(names, log_prices.T, strict=True):
        moves = np.diff(column)
        # Independent numbers differ by twice their variance; a random walk's steps by far less.
        is_restless = len(moves) >= _LONG_WALK and moves.var() > _RESTLESS * column.var()
        has_jump = np.abs(moves).max() > np.log(LARGEST_MOVE)  # That has had its warning.
        if len(moves) >= _LONG_RUN and (moves.min() >= 0 or moves.max() <= 0):
            warn(f"prices: column {name} moves only one way; if it is no stock, leave it out")
        elif is_restless and not has_jump:
            warn(
                f"prices: column {name} keeps returning to {np.exp(column.mean()):.3g}; if it "
                f"holds 1 + each return, subtract 1 and use from_returns"
            )


def _check_units(returns: History, unit: float) -> None:
    """Warn of a column that cannot be simple returns, of which `unit` is the size of 1."""
    for name, column in zip(returns.names, returns.values.T, strict=True):
        given = column[~np.isnan(column)]
        is_long = len(given) >= _LONG_RUN
        moves = np.abs(np.log1p(np.maximum(unit * column, np.finfo(float).eps - 1)))
        wild = np.flatnonzero(moves > np.log(LARGEST_MOVE))
        is_steady = given.mean() > _STEADY * given.std() > 0
        if given.min() > 0 and (is_long or is_steady or unit * given.min() > _ABSURD_GAIN):
            warn(
                f"returns: column {name} is never negative, from {given.min():g} to "
                f"{given.max():g}; if these are prices, use from_prices"
            )
        elif wild.size:
            warn(
                f"returns: column {name} has a return of {unit * column[wild[0]]:.1%} "
                f"{returns.place(wild[0])}; check the prices behind it, and percent"
            )
        elif unit < 1 and is_long and np.abs(given).max() < _QUIETEST_PERCENT:
            warn(
                f"returns: with percent=True, column {name} hardly moves; if 0.015 "
                f"means 1.5%, as it does where a file writes the % sign, set percent=False"
            )


def _plausible_rate(rate: float, source: str) -> float:
    if abs(rate) > _HIGHEST_RATE:
        warn(
            f"{source} is an interest rate of {rate:.0%} a year; r is a fraction a year, and "
            f"riskless is each period's return in the units of returns"
        )
    return rate


def _complete_rows(values: Table) -> np.ndarray:
    return np.flatnonzero(~np.isnan(values).any(axis=1))


def _report_missing(values: Table) -> None:
    if missing := len(values) - len(_complete_rows(values)):
        warn(f"{missing} of {len(values)} rows have a missing value and are left out")


def _fit(
    logs: Table, years: Float[np.ndarray, " rows"], names: list[str]
) -> tuple[Float[np.ndarray, " stocks"], Float[np.ndarray, "stocks stocks"]]:
    """The appreciation rates and volatility matrix behind log returns that each span `years`.

    A log return over t years is normal, with mean (b - |σᵢ|² / 2) t and covariance σσᵀ t.
    """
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
    has_jump = (np.abs(logs) > np.log(LARGEST_MOVE)).any(axis=0)  # These have had their warning.
    for stock, (name, volatility) in enumerate(zip(names, volatilities, strict=True)):
        if abs(factor[stock, stock]) <= _REDUNDANT_SHARE * volatility + _RISKLESS_VOLATILITY:
            raise ValueError(
                f"sigma would be singular: column {name} is riskless or a combination of the "
                f"columns before it; leave it out"
            )
        if volatility > _WILDEST_VOLATILITY and not has_jump[stock]:
            warn(f"column {name} has a volatility of {volatility:.0%} a year; check the units")
    return growth + volatilities**2 / 2, np.tril(factor * np.sign(np.diag(factor)))
