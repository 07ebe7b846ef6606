"""From a problem to the finished file."""

import contextlib
import datetime as dt
import importlib.metadata
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from pathlib import Path

from .._analysis.sensitivities import check_problem
from .._analysis.summary.position import names_of_stocks
from .._extras import require
from .._io import provenance
from .._io.atomic import PathLike, check_writable, write_text
from .._io.problems import load
from .._model.problem import Problem
from .._solvers.solution import AbstractSolver
from .._solvers.solve import DEFAULT_SOLVER, solve
from .._xla.tracing import is_concrete
from . import content, settings
from .findings import findings
from .words import Money


def report(
    problem: Problem | PathLike,
    path: PathLike,
    *,
    title: str | None = None,
    stocks: Sequence[str] | None = None,
    solver: AbstractSolver = DEFAULT_SOLVER,
) -> Path:
    """Write one HTML page that explains the solution, and works offline, on a phone and on paper.

    Choose it for readers who will not run Python, and `summary` for yourself. It needs the
    `report` extra. If the problem cannot be solved, it raises as `solve` does and writes nothing.

    Args:
        problem: One problem, or the name of a problem file. Given a file, the page also names the
            data files and the stocks, and shows any warning from reading them.
        path: A name that ends in `.html`. An existing file is replaced atomically.
        title: The page's heading.
        stocks: A name for each stock. By default, the columns of a file of prices, or numbers.
        solver: As for `solve`.

    Returns:
        The path of the page.

    Example:
        >>> page = rq.report(problem, "plan.html", title="Our plan")
        >>> "Hold 50.272 in stocks, and borrow 42.612." in page.read_text("utf-8")
        True
    """
    if isinstance(problem, str | os.PathLike):
        file = problem
        return write(lambda: load(file), Path(file).name, path, title, stocks, solver)
    return write(lambda: problem, None, path, title, stocks, solver)


def write(
    read: Callable[[], Problem],
    source: str | None,
    path: PathLike,
    title: str | None = None,
    stocks: Sequence[str] | None = None,
    solver: AbstractSolver = DEFAULT_SOLVER,
) -> Path:
    """`report`, for the problem that `read` gives, which the page says is from `source`."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (
        ".html",
        ".htm",
    ):
        raise ValueError(f"the report needs a file name that ends in .html, got {path!r:.80}")
    target = check_writable(path)
    jinja2, plotly = require("jinja2", "report"), require("plotly.offline", "report")

    with _noting_warnings() as warned, provenance.recording() as files:
        check_problem(problem := read())
        if not is_concrete(problem):
            raise ValueError("report takes one problem at a time, outside jit, vmap and grad")
        given = provenance.stock_names(files) if stocks is None else stocks
        names = names_of_stocks(given, problem.market)
        found = findings(solve(problem, solver), solver)

    money = Money.near(max(float(problem.x), abs(found.own.certainty_equivalent)))
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    page = environment.get_template("page.html").render(
        title=title or "Investment report",
        source=source,
        date=dt.date.today().isoformat(),
        version=importlib.metadata.version("robustq"),
        warnings=warned,
        decision=content.decision(found, names, money),
        sliders=found.sliders,
        own=settings.setting(found.own, money)["text"],
        sensitivity=content.sensitivity(found, money),
        stress=content.stress(found, money),
        optimality=content.optimality(found),
        inputs=content.inputs(problem, names, files),
        for_script=settings.for_script(found, names, money),
        # These three are our own and Plotly's code, and the only values that are not escaped.
        style=_template("page.css"),
        script=_template("page.js"),
        plotly=plotly.get_plotlyjs(),
    )
    # A file's name may hold bytes that are no text.
    write_text(path, page.encode(errors="replace").decode())
    return target


def _template(name: str) -> str:
    return (resources.files("robustq._report") / "templates" / name).read_text("utf-8")


@contextlib.contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Yield a list that gets each different warning of the block. They are given again after it."""
    messages: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield messages
    finally:
        for message, warning in {str(each.message): each for each in caught}.items():
            messages.append(message)
            warnings.warn_explicit(message, warning.category, warning.filename, warning.lineno)
