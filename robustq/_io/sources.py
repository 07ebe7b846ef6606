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

from .._model.distributions.samples import Empirical
from .._model.markets.multi_asset import MultiAsset
from .._numerics.arrays import refuse_masked
from .atomic import PathLike
from .keys import check_keys, flag, numbers
from .tables.reading import read_table
from .tables.records import Options, Records, read_records, report, runs_newest_first

Table = Mapping[str, Any]

FILE_KEYS = ("file", "column", "scale", *Options._fields)
"""The keys that say where a law's amounts come from."""


def sample(table: Table, where: str, base: PathLike) -> Empirical:
    """An `empirical` law, of `values` or of a column of a file."""
    check_keys(table, ["kind", "values", "weights", *FILE_KEYS], where)
    if ("file" in table) == ("values" in table):
        raise ValueError(f"{where} needs either values, or a file and its column")
    scale, weights = _scale(table, where), table.get("weights")
    if weights is not None and not (isinstance(weights, str) and "file" in table):
        weights = numbers(weights, f"{where}.weights")
    if "file" in table:
        values, weights = _weighted_rows(table, weights, where, base)
    else:
        values = _listed_values(table, where)
    values = values if scale == 1 else scale * np.asarray(values, float)
    with blaming(where, Empirical):
        return Empirical(values, weights)  # pyright: ignore[reportArgumentType]


def estimated_market(table: Table, where: str, base: PathLike) -> MultiAsset:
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


def _scale(table: Table, where: str) -> float:
    scale = table.get("scale", 1)
    if isinstance(scale, bool) or not isinstance(scale, int | float) or not math.isfinite(scale):
        raise ValueError(f"{where}.scale must be one finite number, got {scale!r:.80}")
    return scale


def _listed_values(table: Table, where: str) -> Any:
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


def _read(table: Table, others: list[str], where: str, base: PathLike) -> Records:
    """The table's `column` and the `others` beside it, with the notes given as warnings."""
    path = _locate(table["file"], f"{where}.file", base)
    options = Options(**{key: table[key] for key in Options._fields if key in table})
    records = read_records(path, [table.get("column"), *others], options, "left out")
    if len(set(records.names)) < len(records.names):
        raise ValueError(f"{where} names the column {records.names[0]!r} for two purposes")
    report(path, records.body.notes)
    return records


def _weighted_rows(
    table: Table, weights: Any, where: str, base: PathLike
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
