"""The public function, and the object that shows itself as text, as HTML and as a dictionary."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._io.formatting import aligned, number
from ..._solvers.feasibility.explanation import describe
from ..._solvers.solution import AbstractSolver, Solution
from ..._solvers.solve import DEFAULT_SOLVER, check_solver, raise_for
from ..._solvers.status import Status
from ..._xla.tracing import is_concrete
from .figures import LEAST_LEVEL, PROBABILITIES, Figures
from .wording import Section, holdings_note, sections

_RESULTS = (
    "status", "certainty_equivalent", "value", "worst_case", "best_case", "multiplier",
    "log_multiplier", "shadow_prices", "cost", "residual", "steps",
)  # fmt: skip
_STYLES = {"<": "text-align: left; white-space: pre-wrap", ">": "text-align: right"}


class Summary:
    """What `summary` returns. It prints as text, and a notebook shows it as tables."""

    def __init__(self, figures: Figures, title: str | None) -> None:
        self._figures, self._sections = figures, sections(figures, title)

    def __repr__(self) -> str:
        return "\n\n".join(map(_as_text, self._sections))

    def _repr_html_(self) -> str:
        return f"<div>{''.join(map(_as_html, self._sections))}</div>"

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain numbers, under the keys of `robustq solve --json`."""
        solution, risk, costs, position, names, best_mix = self._figures
        holdings = position and {"stocks": position.stocks, "bond": position.bond}
        limits = zip(solution.problem.constraints, costs.constraints, strict=True)
        return {
            "version": 1,
            "success": True,
            **{name: np.asarray(getattr(solution, name)).tolist() for name in _RESULTS},
            "chance_of_nothing": risk.chance_of_nothing,
            "p": list(PROBABILITIES),
            "quantile": risk.quantile.tolist(),
            "expected_shortfall": [shortfall._asdict() for shortfall in risk.shortfalls],
            "constraints": [{"constraint": describe(c), **cost._asdict()} for c, cost in limits],
            "long_only": costs.long_only and costs.long_only._asdict(),
            "constraints_cost": costs.together,
            "best_mix": best_mix and best_mix._asdict(),
            "holdings": holdings,
            "holdings_note": holdings_note(self._figures),
            "stock_names": names,
            "leverage": position and position.leverage,
        }


def summary(
    solution: Solution,
    *,
    levels: Sequence[float] | None = None,
    stocks: Sequence[str] | None = None,
    title: str | None = None,
    solver: AbstractSolver = DEFAULT_SOLVER,
) -> Summary:
    """Describe a solution as `robustq solve` does: its value, risk, limits and holdings.

    Choose it to read a result yourself, and `report` for a page to hand to others. It solves
    again without each limit that binds, to find what that costs.

    Args:
        solution: One solution, outside `jit`, `vmap` and `grad`.
        levels: The probabilities of the expected shortfalls. By default 0.01, 0.05 and the
            constraints' own.
        stocks: A name for each stock. By default they are numbered.
        title: The first words of the summary.
        solver: For the further solves.

    Returns:
        An object that prints as text, and shows as tables in a notebook. Its `to_dict()` has the
        figures.

    Raises:
        InfeasibleError: The solve failed so. Other failures also raise as in `solve`.

    Example:
        >>> described = rq.summary(rq.solve(problem))
        >>> print(described)
        Optimal portfolio: budget 7.66, alpha 0.25
          Certainty equivalent   10.58...
        Leverage today: 6.563 times wealth is in stocks...
        >>> print(f"{described.to_dict()['chance_of_nothing']:.2f}")
        0.44
    """
    if not isinstance(solution, Solution):
        raise ValueError(f"summary needs the Solution that solve returns, got {solution!r:.80}")
    if not is_concrete(solution) or np.ndim(solution.status):
        raise ValueError("summary takes one solution at a time, outside jit, vmap and grad")
    check_solver(solver)
    levels = None if levels is None else checked_levels(levels, "each level")
    raise_for(Status(int(solution.status)), solution.problem)
    return Summary(Figures.of(solution, levels, stocks, solver), title)


def checked_levels(levels: Any, name: str) -> list[float]:
    """`levels` as a list; a `ValueError` that speaks of `name` unless they are probabilities."""
    listed = np.ravel(levels).tolist()
    for level in listed or [None]:
        if not (isinstance(level, int | float) and LEAST_LEVEL <= level <= 1):
            raise ValueError(f"{name} must be a probability from {LEAST_LEVEL} to 1, got {level!r}")
    return [float(level) for level in listed]


def _as_text(section: Section) -> str:
    rows = [section.header, *section.rows] if section.header else section.rows
    lines = [section.title, *aligned(rows, section.align), *(f"  {n}" for n in section.notes)]
    return "\n".join(filter(None, lines))


def _as_html(section: Section) -> str:
    def row(cells: Sequence[Any], tag: str) -> str:
        texts = (html.escape(cell if isinstance(cell, str) else number(cell)) for cell in cells)
        columns = zip(texts, section.align.ljust(len(cells), ">"), strict=True)
        shown = (f'<{tag} style="{_STYLES[side]}">{text}</{tag}>' for text, side in columns)
        return f"<tr>{''.join(shown)}</tr>"

    parts = [f"<h4>{html.escape(section.title)}</h4>"] if section.title else []
    if section.rows:
        head = f"<thead>{row(section.header, 'th')}</thead>" if section.header else ""
        body = "".join(row(cells, "td") for cells in section.rows)
        parts.append(f"<table>{head}<tbody>{body}</tbody></table>")
    return "".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in section.notes)])
