"""The moves of prices and of the score between trading dates, simulated or from a history."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.markets.base import Dynamics
from .._model.markets.history import History, checked_number, read_prices
from .._model.warning import warn

_TRADING_DAYS, _DAYS_A_YEAR = 252, 365.25
_STRETCH = 0.02  # A year of daily prices spans a few days less than a year.
# A history's volatility may differ from the market's by this factor, as calm and wild decades do,
# and further by this many standard errors of its estimate.
_VOLATILITY_RATIO, _STANDARD_ERRORS = 1.5, 4


class Step(NamedTuple):
    """The law of the log prices' moves and, last, the score's: mean + factor · N."""

    mean: Float[np.ndarray, " stocks+1"]
    factor: Float[np.ndarray, "stocks+1 stocks+1"]  # Lower triangular.


Moves = Iterator[Float[np.ndarray, "stocks+1 paths"]]


def steps_between(
    times: Float[np.ndarray, " steps+1"],
    dynamics: Dynamics,
    loadings: Float[np.ndarray, "periods stocks"],
) -> list[Step]:
    """The exact law of each step, within which the coefficients may change."""
    changes, r, theta, sigma = (np.asarray(array, float) for array in dynamics)
    growth = r[:, None] + np.einsum("kij,kj->ki", sigma, theta) - np.sum(sigma**2, axis=2) / 2
    exposures = np.concatenate([sigma.mT, loadings[..., None]], axis=2)
    size, steps = exposures.shape[2], []
    for start, end in itertools.pairwise(times):
        lengths = np.diff(np.clip(changes, start, end))
        rows = np.sqrt(lengths[lengths > 0, None, None]) * exposures[lengths > 0]
        factor = np.transpose(np.linalg.qr(np.vstack([*rows, np.zeros(size)]), mode="r"))
        steps.append(Step(np.append(lengths @ growth, 0), factor))
    return steps


def simulated(steps: list[Step], paths: int, seed: int) -> Moves:
    """Each step's moves on every path, drawn from their exact law."""
    random = np.random.default_rng(seed)
    for mean, factor in steps:
        yield mean[:, None] + factor @ random.standard_normal((mean.size, paths))


class Windows(NamedTuple):
    """Every run of `length` periods in a history; each is one path."""

    logs: Float[np.ndarray, "stocks rows"]
    names: list[str]
    length: int

    @classmethod
    def of(cls, prices: Any, stocks: int, horizon: float, periods_per_year: Any) -> "Windows":
        if periods_per_year is not None:
            periods_per_year = checked_number("periods_per_year", periods_per_year, above=0)
        history = _without_missing(read_prices(prices, periods_per_year))
        if len(history.names) != stocks:
            raise ValueError(
                f"the market has {stocks} stock{'s' * (stocks > 1)}, so prices needs as many "
                f"columns, in the market's order; choose among {', '.join(history.names)}"
            )
        periods = len(history.values) - 1
        if periods < 1:
            raise ValueError("prices needs at least two rows with a price for every stock")
        frequency = _frequency(history, periods_per_year)
        wanted = horizon * frequency
        if periods < wanted * (1 - _STRETCH):
            raise ValueError(
                f"the prices span {periods / frequency:.3g} years, at {frequency:.4g} rows a year, "
                f"but the horizon is T={horizon:g}; give a longer history, or lower T"
            )
        length = min(round(wanted), periods)
        if not length:
            raise ValueError(
                f"the horizon T={horizon:g} is shorter than one row of the prices, at "
                f"{frequency:.4g} rows a year; give more frequent prices"
            )
        if abs(length - wanted) > _STRETCH * wanted:
            warn(f"the horizon T={horizon:g} is {wanted:.3g} rows of prices, taken as {length}")
        return cls(np.log(history.values).T, history.names, length)

    @property
    def paths(self) -> int:
        return self.logs.shape[1] - self.length

    def moves(self, steps: list[Step], rows: np.ndarray) -> Moves:
        """The moves between `rows` of each window. The score's is what the prices imply."""
        for (mean, factor), start, end in zip(steps, rows[:-1], rows[1:], strict=True):
            logs = self.logs[:, end : end + self.paths] - self.logs[:, start : start + self.paths]
            shocks = np.linalg.solve(factor[:-1, :-1], logs - mean[:-1, None])
            yield np.vstack([logs, factor[-1, :-1] @ shocks])

    def compare(self, steps: list[Step], horizon: float) -> None:
        """Warn of a stock far more or less volatile than the model's; replication then fails."""
        modelled = np.sqrt(sum(np.sum(step.factor[:-1] ** 2, axis=1) for step in steps) / horizon)
        seen = np.sqrt(np.mean(np.diff(self.logs) ** 2, axis=1) * self.length / horizon)
        allowed = _VOLATILITY_RATIO + _STANDARD_ERRORS / np.sqrt(2 * self.logs.shape[1])
        for name, actual, assumed in zip(self.names, seen, modelled, strict=True):
            if not assumed / allowed <= actual <= assumed * allowed:
                warn(
                    f"column {name} has a volatility of {actual:.1%} a year, but the market has "
                    f"{assumed:.1%}; check sigma and the number of periods per year"
                )


def _without_missing(history: History) -> History:
    """From the first complete row to the last; between them a missing price is the one before."""
    missing = np.isnan(history.values)
    if not missing.any():
        return history
    complete = np.flatnonzero(~missing.any(axis=1))
    kept = slice(complete[0], complete[-1] + 1) if complete.size else slice(0)
    latest = np.maximum.accumulate(np.where(missing, 0, np.arange(len(missing))[:, None]))
    values = np.take_along_axis(history.values, latest, axis=0)[kept]
    warn(
        f"prices are missing: {missing[kept].sum()} take the price before, and "
        f"{len(missing) - len(values)} rows at the ends are left out"
    )
    return History(values, history.names, None if history.dates is None else history.dates[kept])


def _frequency(history: History, periods_per_year: float | None) -> float:
    """The rows in a year: as stated, or by the dates, or else daily."""
    by_dates = None
    if history.dates is not None:
        days = np.diff(history.dates) / np.timedelta64(1, "D")
        by_dates = _DAYS_A_YEAR / days.mean()
        if history.gaps().any():
            warn(f"the prices skip {days.max():.0f} days, but their rows count as evenly spaced")
    if periods_per_year is not None:
        history.check_frequency(periods_per_year)
        return periods_per_year
    if by_dates is None:
        warn(
            f"the prices have no dates, so they are taken as daily, {_TRADING_DAYS} rows a year; "
            f"if they are not, give the periods per year"
        )
    return by_dates or _TRADING_DAYS
