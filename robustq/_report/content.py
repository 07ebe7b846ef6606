"""The findings as the template takes them: plain text, which the template escapes."""

import math
from typing import Any

import numpy as np

from .._analysis.summary.costs import ConstraintCost, LongOnlyCost
from .._analysis.summary.position import Position, mix_could_gain, why_not_traded
from .._io.formatting import number, percent
from .._io.provenance import DataFiles
from .._model.constraints import ExpectedShortfall, Leverage, is_total
from .._model.markets.base import BlackScholes
from .._model.markets.multi_asset import MultiAsset
from .._model.problem import Problem
from .._solvers.splits.family import has_splits
from . import words
from .findings import Findings
from .words import Money

Content = dict[str, Any]

_MOST_MOVES = 8  # More would bury those that matter.
_LEAST_ERROR = 1e-6  # The check itself is not much more exact.
_CONDITIONS = {
    "budget": "The plan costs exactly the budget",
    "monotonicity": "A better market never pays less",
    "constraints": "Every limit is met",
    "slack": "No further payoff is worth its price",
    "complementarity": "No part of the payoff is worth selling",
}
_CAVEAT_OF_LEVERAGE = (
    "Under a limit on stocks, this is the best plan among those that keep the stocks' proportions "
    "and whose payoff depends only on where the market ends."
)
_CAVEAT_OF_A_SPLIT = (
    "A Value-at-Risk on total wealth shares its chance between portfolio and claim. The solver "
    "searched for the best way to share it; the check takes that choice as given."
)


def decision(found: Findings, stocks: list[str], money: Money) -> Content:
    """What to hold, what that is worth, the claim's price and what each limit costs."""
    problem, own, price = found.solution.problem, found.own, found.price
    position, budget = own.position, float(problem.x)
    holdings = []
    if position is not None:
        amounts = [*position.stocks, position.bond]
        holdings = [
            {"name": name, "amount": money(amount), "share": percent(amount / (budget or 1), 3)}
            | _bar(amount, amounts)
            for name, amount in zip([*stocks, "Bonds"], amounts, strict=True)
        ]
    return {
        "headline": headline(position, money),
        "budget": money(budget),
        "horizon": words.horizon(problem.market),
        "holdings": holdings,
        "why_not_traded": why_not_traded(problem.market),
        "certainty_equivalent": money(own.certainty_equivalent),
        "price": None if isinstance(price, str) else money(price),
        "price_size": None if isinstance(price, str) else money(abs(price)),
        "is_liability": not isinstance(price, str) and price < 0,
        "why_no_price": price if isinstance(price, str) else None,
        **_limits(found, money),
    }


def headline(position: Position | None, money: Money) -> str:
    """Today's position in one sentence."""
    if position is None:
        return "Buy the payoff shown below."
    bought = sum(amount for amount in position.stocks if amount > 0)
    sold = -sum(amount for amount in position.stocks if amount < 0)
    if not (bought or sold):
        return f"Hold all {money(position.bond)} in bonds."
    sentence = f"Hold {money(bought)} in stocks" if bought else ""
    if sold:
        sentence += f"{', sell' if bought else 'Sell'} {money(sold)} of stocks short"
    if position.bond < 0:
        return f"{sentence}, and borrow {money(-position.bond)}."
    if position.bond > 0:
        return f"{sentence}{', and hold' if sold else ' and'} {money(position.bond)} in bonds."
    return f"{sentence}."


def _limits(found: Findings, money: Money) -> Content:
    problem, costs = found.solution.problem, found.costs
    limits: list[tuple[str, str, ConstraintCost | LongOnlyCost]] = [
        (words.name_of_limit(constraint), words.limit(constraint), cost)
        for constraint, cost in zip(problem.constraints, costs.constraints, strict=True)
    ]
    if costs.long_only is not None:
        limits.append(("No short sales", "No stock is ever sold short.", costs.long_only))
    amounts = [cost.certainty_equivalent_cost for *_, cost in limits]
    return {
        "limits": [
            {"name": name, "asks": asks, "binds": cost.binds, "cost": money(amount)}
            for (name, asks, cost), amount in zip(limits, amounts, strict=True)
        ],
        "limits_together": money(costs.together),
        "has_unknown_cost": any(map(math.isnan, [*amounts, costs.together])),
        "has_negative_cost": any(amount < 0 for amount in amounts),
        "mix_could_gain": mix_could_gain(problem, costs.constraints),
    }


def _bar(amount: float, among: list[float]) -> Content:
    """Where a bar from zero starts and how long it is, in percent of the range of `among`."""
    low, high = min(0, *among), max(0, *among)
    per_unit = 100 / (high - low or 1)
    start, length = (min(amount, 0) - low) * per_unit, abs(amount) * per_unit
    return {"start": f"{start:.2f}", "length": f"{length:.2f}", "is_negative": amount < 0}


def sensitivity(found: Findings, money: Money) -> Content:
    """The greatest effects that show at the page's precision, and the inputs that cannot move."""
    problem = found.solution.problem
    known = [move for move in found.moves if math.isfinite(move.effect)]
    shown = [move for move in known if round(move.effect, money.decimals)][:_MOST_MOVES]
    rows = []
    for move in shown:
        name, change = words.moved_input(move, problem)
        bar = _bar(move.effect, [each.effect for each in shown])
        rows.append({"name": name, "change": change, "effect": money(move.effect, "+"), **bar})
    unknown = [move for move in found.moves if not math.isfinite(move.effect)]
    return {"rows": rows, "unknown": [words.moved_input(move, problem)[0] for move in unknown]}


def stress(found: Findings, money: Money) -> Content:
    """The stress test's table, with a column for each limit on total wealth."""
    if isinstance(found.stress, str):
        return {"why_not": found.stress}
    table, columns = found.stress, {}
    for index, constraint in enumerate(found.solution.problem.constraints):
        if not is_total(constraint):
            continue
        if isinstance(constraint, ExpectedShortfall):
            title = f"Mean of the worst {percent(constraint.level)}"
            columns[f"tail_mean_{index}"] = title, money
        else:
            title = f"Chance of ending below {number(constraint.wealth)}"  # pyright: ignore[reportAttributeAccessIssue]
            columns[f"breach_{index}"] = title, lambda chance: f"{chance:.2%}"
    rows = [
        {
            "dependence": words.dependence(row["correlation"]),
            "cells": [
                money(row["certainty_equivalent"]),
                money(row["naive_certainty_equivalent"]),
                money(row["gain"], "+"),
                *(write(row[key]) for key, (_, write) in columns.items()),
            ],
        }
        for row in table.to_dict("records")
    ]
    errors = table[["certainty_equivalent_se", "naive_certainty_equivalent_se"]].fillna(0)
    return {
        "why_not": None,
        "titles": [title for title, _ in columns.values()],
        "rows": rows,
        "error": number(errors.to_numpy().max(), 2),
    }


def optimality(found: Findings) -> Content:
    """The error in each condition of the independent check."""
    check, problem = found.verification, found.solution.problem
    has_leverage = any(isinstance(constraint, Leverage) for constraint in problem.constraints)
    caveats = [(has_leverage, _CAVEAT_OF_LEVERAGE), (has_splits(problem), _CAVEAT_OF_A_SPLIT)]
    return {
        "passed": bool(check),
        "caveats": [text for applies, text in caveats if applies],
        "rows": [(text, _error(float(getattr(check, key)))) for key, text in _CONDITIONS.items()],
    }


def _error(share: float) -> str:
    return f"under {percent(_LEAST_ERROR)}" if share < _LEAST_ERROR else percent(share, 2)


def inputs(problem: Problem, stocks: list[str], files: DataFiles) -> Content:
    """The problem in words, its stocks, and the files that it was read from."""
    worst, best = words.cases(problem)
    alpha = float(problem.alpha)
    rows = [
        ("Budget", number(problem.x)),
        ("Claim", words.amount(problem.claim)),
        ("Claim and portfolio", f"{worst} in the worst case, {best} in the best"),
        (
            "Optimism α",
            f"{number(alpha)}: the best case counts for {percent(alpha)}",
        ),
        ("Attitude to risk", words.attitude(problem.utility)),
        *_market(problem),
    ]
    uses = {"claim": "The claim", "market": "The market", "constraints": "A limit"}
    return {
        "rows": rows,
        "stocks": _stocks(problem, stocks),
        "files": [
            {"use": uses[where.partition(".")[0]], **file._asdict(), "rows": f"{file.rows:,}"}
            for where, file in files.items()
        ],
        "exact": repr(problem),
    }


def _market(problem: Problem) -> list[tuple[str, str | None]]:
    market = problem.market
    if not isinstance(market, BlackScholes | MultiAsset):
        return [("Market", "known only by the prices that it puts on each outcome")]
    rates = " then ".join(percent(rate) for rate in np.ravel(np.asarray(market.r)))
    rows = [
        ("Horizon", words.horizon(market)),
        ("Interest on bonds", f"{rates} a year"),
    ]
    if isinstance(market, BlackScholes):
        rows.append(("Market's reward θ", number(market.theta)))
    return rows


def _stocks(problem: Problem, names: list[str]) -> list[tuple[str, str, str]]:
    """Each stock's expected return and volatility a year, period by period."""
    market = problem.market
    if isinstance(market, BlackScholes) and market.sigma is not None:
        volatilities = np.full((1, 1), float(market.sigma))
        returns = float(market.r) + float(market.theta) * volatilities
    elif isinstance(market, MultiAsset):
        returns = np.atleast_2d(np.asarray(market.b))
        volatilities = np.atleast_2d(np.linalg.norm(np.asarray(market.sigma), axis=-1))
    else:
        return []

    def by_period(values: np.ndarray) -> str:
        return " then ".join(f"{value:.1%}" for value in values)

    columns = zip(names, returns.T, volatilities.T, strict=True)
    return [(name, by_period(rates), by_period(risks)) for name, rates, risks in columns]
