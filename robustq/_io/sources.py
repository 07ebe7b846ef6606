"""Tables of a problem file that draw on data, where the others list a class's arguments.

Each function here takes such a table, its dotted path `where`, and the folder `base` that its
file names start from, and returns the part.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._model.distributions.base import AbstractDistribution
from .._model.distributions.compound.law import Compound
from .._model.distributions.elementary import Constant
from .._model.distributions.foreign import as_distribution
from .._model.distributions.net import Net
from .._model.distributions.samples import Empirical
from .._model.markets.multi_asset import MultiAsset
from .._numerics.arrays import refuse_masked
from . import provenance
from .atomic import PathLike
from .keys import check_keys, flag, numbers
from .tables.reading import read_table
from .tables.records import Options, Records, read_records, report, runs_newest_first
from .text import suggestion

Section = Mapping[str, Any]

FILE_KEYS = ("file", "column", "scale", *Options._fields)
"""The keys that say where a law's amounts come from."""


def sample(table: Section, where: str, base: PathLike) -> Empirical:
    """An `empirical` law, of `values` or of a column of a file."""
    if table.keys() & {"years", "count"}:
        return _simulated_years(table, where, base)
    if "probabilities" in table:
        return _grid(table, where, base)
    check_keys(table, ["kind", "values", "weights", "years", "probabilities", *FILE_KEYS], where)
    if ("file" in table) == ("values" in table):
        raise ValueError(f"{where} needs either values, or a file and its column")
    scale, weights = _number(table, "scale", where, default=1), table.get("weights")
    if weights is not None and not (isinstance(weights, str) and "file" in table):
        weights = numbers(weights, f"{where}.weights")
    if "file" in table:
        values, weights = _weighted_rows(table, weights, where, base)
    else:
        values = _listed_values(table, where)
    values = values if scale == 1 else scale * np.asarray(values, float)
    with blaming(where, Empirical):
        return Empirical(values, weights)  # pyright: ignore[reportArgumentType]


def events(table: Section, where: str, base: PathLike) -> Compound:
    """A `compound` law, from a file with a loss and a rate for each event."""
    keys = ["kind", "rates", "dispersion", "cover", *FILE_KEYS]
    check_keys(table, keys, where, needed=["file", "rates"])
    losses, rates = _amounts_and("rates", table, where, base)
    dispersion = numbers(table.get("dispersion", 0), f"{where}.dispersion")
    with blaming(where, Compound):
        gross = Compound.from_events(losses, rates, dispersion)
    if "cover" not in table:
        return gross
    return Compound(_covered(gross.severity, table, where), gross.count, gross.dispersion)


def scipy_law(table: Section, where: str) -> AbstractDistribution:
    """A distribution of `scipy.stats`. Nothing else can be named, and it is given only numbers."""
    from scipy import stats  # Slow to import, and needed only here.

    check_keys(table, ["kind", "name", "parameters"], where, needed=["name"])
    families = {
        name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete)
    }
    name, given = table["name"], table.get("parameters", {})
    if not isinstance(name, str) or name not in families:
        raise ValueError(
            f"{where}.name must be a distribution of scipy.stats, got {name!r:.80}"
            f"{suggestion(name, families)}"
        )
    if not isinstance(given, Mapping):
        raise ValueError(
            f"{where}.parameters must be a table, as in {{scale = 2}}, got {given!r:.80}"
        )
    family = families[name]
    shapes = (family.shapes or "").replace(",", " ").split()
    placing = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    check_keys(given, [*shapes, *placing], f"{where}.parameters", needed=shapes)
    frozen = family(**{key: _number(given, key, f"{where}.parameters") for key in given})
    if np.isnan(frozen.support()).any():
        raise ValueError(f"{where}.parameters are outside the range of scipy.stats.{name}: {given}")
    with blaming(where, AbstractDistribution):
        return as_distribution(frozen)


def estimated_market(table: Section, where: str, base: PathLike) -> MultiAsset:
    """A `multi_asset` market, estimated from a file of `prices` or of `returns`."""
    source = "prices" if "prices" in table else "returns"
    needed = ["periods_per_year", "T", *(["r"] if source == "prices" else ["percent", "excess"])]
    optional = ["long_only", "mix", *(["r", "riskless"] if source == "returns" else [])]
    reading = ["dates", *Options._fields]
    check_keys(table, ["kind", source, "columns", *needed, *optional, *reading], where, needed)
    arguments = {
        key: (flag if key in ("percent", "excess", "long_only") else numbers)(
            table[key], f"{where}.{key}"
        )
        for key in (*needed, *optional)
        if key in table and key != "riskless"
    }
    columns = table.get("columns")
    columns = [columns] if isinstance(columns, str) else columns
    if not isinstance(columns, list | tuple | None):
        raise ValueError(f"{where}.columns must be a list of names, got {columns!r:.80}")
    if "riskless" in table:
        if not columns or not isinstance(table["riskless"], str):
            raise ValueError(f"{where}.riskless names a column, and columns must name the stocks")
        columns = [*columns, table["riskless"]]
    path = _locate(table[source], f"{where}.{source}", base)
    history = read_table(path, columns, **{key: table[key] for key in reading if key in table})
    stocks = history.columns[: -1 if "riskless" in table else None]
    provenance.record(where, path, stocks, len(history))
    with blaming(where, MultiAsset):
        if source == "prices":
            return MultiAsset.from_prices(history, **arguments)
        if "riskless" in table:
            history, arguments["riskless"] = history.iloc[:, :-1], history.iloc[:, -1]
        return MultiAsset.from_returns(history, **arguments)


@contextlib.contextmanager
def blaming(where: str, part: type) -> Iterator[None]:
    """Let an error in building `part` name its place in the file instead of its class."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{where}: {str(error).removeprefix(f'{part.__name__}: ')}") from None


def _number(table: Section, key: str, where: str, default: float | None = None) -> float:
    value = table.get(key, default)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{where}.{key} must be one finite number, got {value!r:.80}")
    return value


def _simulated_years(table: Section, where: str, base: PathLike) -> Empirical:
    """A year's total, from a file with a row for each loss of `count` simulated years."""
    keys = ["kind", "years", "count", "cover", *FILE_KEYS]
    check_keys(table, keys, where, needed=["file", "years"])
    if "count" not in table:
        raise ValueError(
            f"{where} needs count, the number of years simulated: a year with no loss has no row, "
            f"so the file cannot tell"
        )
    losses, years = _amounts_and("years", table, where, base)
    if "cover" in table:
        net = _covered(Constant(0.0), table, where)  # pyright: ignore[reportArgumentType]
        ceded = np.clip(losses - float(net.retention), 0, float(net.limit))
        losses = float(net.share) * (losses - ceded)
    count = _number(table, "count", where)
    with blaming(where, Empirical):
        return Empirical.from_years(losses, years, count=count)  # pyright: ignore[reportArgumentType]


def _grid(table: Section, where: str, base: PathLike) -> Empirical:
    """A law that another program computed, from a file of values and their probabilities."""
    if "file" not in table:
        raise ValueError(
            f"{where}.probabilities names a column of a file; beside values, use weights"
        )
    check_keys(table, ["kind", "probabilities", *FILE_KEYS], where)
    values, probabilities = _amounts_and("probabilities", table, where, base)
    with blaming(where, Empirical):
        return Empirical.from_grid(values, probabilities)


def _amounts_and(
    key: str, table: Section, where: str, base: PathLike
) -> tuple[np.ndarray, np.ndarray]:
    """The scaled amounts, and the column that `key` names, in the rows that have both."""
    if not isinstance(table[key], str):
        raise ValueError(f"{where}.{key} must be the name of a column, got {table[key]!r:.80}")
    if (scale := _number(table, "scale", where, default=1)) <= 0:
        raise ValueError(
            f"{where}.scale must be above 0, got {scale}; to make a claim of losses, put this law "
            f'under amount in a table of kind "loss"'
        )
    values = _read(table, [table[key]], where, base).values
    amounts, others = values[~np.isnan(values).any(axis=1)].T
    return scale * amounts, others


def _covered(gross: AbstractDistribution, table: Section, where: str) -> Net:
    """`gross` net of the table's `cover`."""
    cover, where = table["cover"], f"{where}.cover"
    if not isinstance(cover, Mapping):
        raise ValueError(f"{where} must be a table, as in {{retention = 50}}, got {cover!r:.80}")
    check_keys(cover, ["retention", "limit", "share"], where)
    terms = {key: numbers(value, f"{where}.{key}") for key, value in cover.items()}
    with blaming(where, Net):
        return Net(gross, **terms)


def _listed_values(table: Section, where: str) -> Any:
    for key in ("column", *Options._fields):
        if key in table:
            raise ValueError(f"{where}.{key} is for reading a file, but values are given")
    values = numbers(table["values"], f"{where}.values")
    refuse_masked(values)
    try:
        np.asarray(values, float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{where}.values must be a list of numbers, got {values!r:.80}") from None
    return values


def _read(table: Section, others: list[str], where: str, base: PathLike) -> Records:
    """The table's `column` and the `others` beside it, with the notes given as warnings."""
    path = _locate(table["file"], f"{where}.file", base)
    options = Options(**{key: table[key] for key in Options._fields if key in table})
    records = read_records(path, [table.get("column"), *others], options, "left out")
    if len(set(records.names)) < len(records.names):
        raise ValueError(f"{where} names the column {records.names[0]!r} for two purposes")
    report(path, records.body.notes)
    is_complete = ~np.isnan(records.values).any(axis=1)
    provenance.record(where, path, records.names, int(is_complete.sum()))
    return records


def _weighted_rows(
    table: Section, weights: Any, where: str, base: PathLike
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values as `read_column` gives them, and the weight of each."""
    is_column = isinstance(weights, str)
    records = _read(table, [weights] if is_column else [], where, base)
    rows = np.flatnonzero(~np.isnan(records.values).any(axis=1))
    if weights is not None:
        weights = records.values[rows, 1] if is_column else _by_row(weights, records, rows, where)
    step = -1 if runs_newest_first(records, rows, notes=[]) else 1
    return records.values[rows, 0][::step], None if weights is None else weights[::step]


def _by_row(weights: Any, records: Records, rows: np.ndarray, where: str) -> np.ndarray:
    """The weights of `rows`, from a list that follows the file from top to bottom.

    Its length shows which rows it counts, as each of the choices holds the one before it.
    """
    refuse_masked(weights)
    used = np.array(records.body.numbers)[rows]
    with_empty_lines = range(records.all_rows[0], records.all_rows[-1] + 1)
    with blaming(f"{where}.weights", Empirical):
        weights = np.asarray(weights, float)
    for counted in (used, records.body.numbers, records.all_rows, with_empty_lines):
        if weights.shape == (len(counted),):
            return weights[np.searchsorted(counted, used)]
    raise ValueError(
        f"{where}.weights must list one number for each of the file's {len(records.body.numbers)} "
        f"rows of data, or name a column; got {weights.size}"
    )


def _locate(file: Any, where: str, base: PathLike) -> Path:
    if not isinstance(file, str | Path) or not str(file).strip():
        raise ValueError(f"{where} must be a file name, got {file!r:.80}")
    name = str(file).strip()
    if re.search(r"[\0-\x1f]", name):
        raise ValueError(
            f"{where} is {name!r}, as a backslash in quotes starts an escape; "
            f"write the path with forward slashes"
        )
    if name.startswith("~/"):
        return Path(name)
    path = Path(base) / name
    # A file written on Windows may have backslashes, which elsewhere are part of a name.
    return path if "\\" not in name or path.exists() else Path(base) / name.replace("\\", "/")
