"""The figures as tables and sentences, which can be shown as text or as HTML."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._io.formatting import in_words, number, percent
from ..._model.dependence.correlation import Correlation
from ..._model.problem import Problem
from ..._solvers.feasibility.explanation import describe
from .figures import PROBABILITIES, Figures, leaves_budget_unspent
from .position import why_not_traded


class Section(NamedTuple):
    """A table of text and numbers, with its title above and some sentences below."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    align: str = "<"  # Of the first columns, as in a format; the rest go to the right.


def sections(figures: Figures, title: str | None) -> list[Section]:
    """Everything that a summary says, in order."""
    every = [_value(figures, title), *_risk(figures), _limits(figures), _holdings(figures)]
    return [section for section in every if section.rows or section.notes]


def ends_of_dependence(problem: Problem) -> tuple[str, str]:
    """What the worst and the best case assume."""
    if isinstance(dependence := problem.dependence, Correlation):
        worst, best = number(dependence.worst), number(dependence.best)
        return f"if claim and portfolio have the correlation {worst}", f"if they have {best}"
    return "if the claim moves with the portfolio", "if it moves against the portfolio"


def holdings_note(figures: Figures) -> str | None:
    """What the holdings mean, if that is a loan or a short sale; or why there are none."""
    if (position := figures.position) is None:
        return f"No holdings: {why_not_traded(figures.solution.problem.market)}."
    actions = []
    if position.bond < 0:
        actions.append(f"borrowing {number(-position.bond)} at the interest rate")
    holdings = zip(figures.stocks, position.stocks, strict=True)
    if short := [name for name, amount in holdings if amount < 0]:
        actions.append(f"selling {'the stock' if short == ['Stock'] else in_words(short)} short")
    return f"This means {', and '.join(actions)}." if actions else None


def _value(figures: Figures, title: str | None) -> Section:
    solution, problem = figures.solution, figures.solution.problem
    worst, best = ends_of_dependence(problem)
    multiplier = f"value of one more unit of budget; its log is {number(solution.log_multiplier)}"
    rows = [
        ("Certainty equivalent", solution.certainty_equivalent, "the sure total wealth as good"),
        ("Value", solution.value, "expected utility, the two cases weighed by alpha"),
        ("  worst case", solution.worst_case, worst),
        ("  best case", solution.best_case, best),
        ("Multiplier", solution.multiplier, multiplier),
        ("Chance of nothing", percent(figures.risk.chance_of_nothing), "the portfolio ends at 0"),
        ("Residual", f"{float(solution.residual):.1e}", f"after {int(solution.steps)} steps"),
    ]
    notes = []
    if leaves_budget_unspent(solution):
        rows.append(("Budget spent", solution.cost, "the cap leaves no use for the rest"))
    elif float(problem.x) > 0 and not 0 < float(solution.multiplier) < math.inf:
        notes = ["Utilities are outside the floating-point range; amounts of money are unaffected."]
    heading = f"{title or 'Optimal portfolio'}: budget {number(problem.x)}"
    return Section(f"{heading}, alpha {number(problem.alpha)}", (), rows, notes, align="<><")


def _risk(figures: Figures) -> tuple[Section, Section]:
    quantiles = Section(
        "Terminal wealth of the portfolio",
        ("Quantile", *map(percent, PROBABILITIES)),
        [("Wealth", *figures.risk.quantile)],
    )
    # The sum of tail means is the least over every dependence, which a Correlation's are not.
    is_narrowed = figures.solution.problem.dependence is not None
    shortfalls = Section(
        "Expected shortfall: mean wealth over the worst outcomes",
        ("Worst", "Portfolio", "Claim", "Total, at least" if is_narrowed else "Total, worst case"),
        [(percent(row.level), *row[1:]) for row in figures.risk.shortfalls],
        ["That total holds under any dependence, even outside the range."] if is_narrowed else [],
    )
    return quantiles, shortfalls


def _limits(figures: Figures) -> Section:
    costs, rows, notes = figures.costs, [], []
    for constraint, cost in zip(
        figures.solution.problem.constraints, costs.constraints, strict=True
    ):
        cells = ("yes", cost.shadow_price, cost.certainty_equivalent_cost)
        rows.append((describe(constraint), *(cells if cost.binds else ("no", 0, 0))))
    if costs.long_only is not None:
        binds, cost = costs.long_only
        rows.append(("long_only", "yes" if binds else "no", "", cost))
        if cost < 0:
            notes.append("long_only gains, as short sales would use up the limit on leverage.")
    if len(rows) > 1:
        rows.append(("All together", "", "", costs.together))
    if any(math.isnan(row[-1]) for row in rows):
        notes.append("A cost is nan where the problem has no solution without that limit.")
    if figures.best_mix is not None:
        mix, gain = figures.best_mix
        shares = ", ".join(number(round(share, 4)) for share in mix)
        found = f"The best mix of stocks, mix = [{shares}], would add {number(gain, 4)}."
        notes.append("The search for the best mix of stocks failed." if math.isnan(gain) else found)
    title = "Constraints, and their cost in certainty equivalent"
    return Section(title, ("", "Binds", "Shadow price", "Cost"), rows, notes)


def _holdings(figures: Figures) -> Section:
    note = holdings_note(figures)
    notes = [note] if note else []
    if (position := figures.position) is None:
        return Section("", (), [], notes)
    rows = [*zip(figures.stocks, position.stocks, strict=True), ("Bond", position.bond)]
    leverage = f"Leverage today: {number(position.leverage, 4)} times wealth is in stocks."
    return Section("Holdings today, in money", (), rows, [leverage, *notes])
