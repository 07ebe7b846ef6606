"""`robustq sweep`: solve over a grid of parameter values, or over a table of scenarios."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._io.atomic import check_writable, replacing
from . import options, pictures
from .output import print_json, print_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from .._model.problem import Problem

_SHOWN_ROWS = 40  # about one screen
_MAX_VALUES = 10_000_000  # An axis is held in memory, and each of its labels is rounded in Python.
_ROWS_PER_WRITE = 2**16  # A table may not fit in memory, and a part of this size does.
_LABEL_DIGITS = 15  # Any decimal of this many digits survives a round trip through float64.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    members = parser.add_mutually_exclusive_group(required=True)
    members.add_argument(
        "--vary",
        action="append",
        metavar="NAME=VALUES",
        help="an axis: a list, as in theta=0.1,0.3, or FIRST:LAST:COUNT, as in alpha=0:1:21, "
        "with :log for equal ratios; may be repeated, for the product",
    )
    members.add_argument(
        "--scenarios", metavar="TABLE", help="a CSV or Excel file with a column for each parameter"
    )
    parser.add_argument("--p", metavar="VALUES", help="report terminal wealth at these quantiles")
    parser.add_argument("--derivatives", metavar="NAMES", help="differentiate in, as in alpha,x")
    parser.add_argument(
        "--out", metavar="FILE", help="a .csv table, or a .zarr store, which can be resumed"
    )
    pictures.add_plot_argument(parser, "the certainty equivalent along each axis")
    options.add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from .._analysis.sweep.sweep import sweep
    from .._solvers.status import Status

    suffix = _checked_suffix(args)
    problem = options.read_problem(args)
    result = sweep(
        problem,
        _axes(args.vary) if args.scenarios is None else _scenarios(args, problem),
        p=None if args.p is None else _values("--p", args.p),
        derivatives=options.names(args.derivatives or ""),
        out=args.out if suffix == ".zarr" else None,
    )
    if suffix == ".csv":
        _write_csv(result, args.out)
    count, failed = result["status"].size, result.attrs["failed"]
    if args.plot is not None and failed < count:
        _draw(result, args.plot)
    if args.json:
        report = {"version": 1, "success": failed < count, "members": count, "failed": failed}
        table = None if args.out else _table(result, range(count)).to_dict("list")
        print_json(report | {"out": args.out, "results": table})
    else:
        _print(result, args.out)
    if failed < count:
        return 0
    # As in the other commands, 2 is for bad input, and 1 for a problem that cannot be solved.
    return 2 if (result["status"] == Status.INVALID_INPUT).all() else 1


def _checked_suffix(args: argparse.Namespace) -> str | None:
    if args.out is None:
        return None
    suffix = Path(args.out).suffix.lower()
    if suffix not in (".csv", ".zarr"):
        raise ValueError(f"--out needs a name ending in .csv or .zarr, got {args.out!r}")
    if suffix == ".csv":
        target = check_writable(args.out)
        if args.scenarios is not None and target == Path(args.scenarios).resolve():
            raise ValueError(f"--out would replace the scenarios in {args.out}; name another file")
    return suffix


def _axes(assignments: list[str]) -> dict[str, Any]:
    axes = {}
    for text in assignments:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise ValueError(f"--vary needs NAME=VALUES, as in alpha=0:1:21, got {text!r}")
        if name in axes:
            raise ValueError(f"--vary names {name!r} twice; give all its values in one list")
        axes[name] = _values(f"--vary {name}", values)
    return axes


def _values(option: str, text: str) -> Any:
    """The numbers in `text`: a list, FIRST:LAST:COUNT, or that with :log after it."""
    import numpy as np

    try:
        if ":" not in text:
            return np.array([float(entry) for entry in text.strip("[] ").split(",")])
        first, last, count = text.removesuffix(":log").split(":")
        first, last, count = float(first), float(last), int(count)
    except ValueError:
        raise ValueError(
            f"{option} needs numbers, as in 0.1,0.3, or FIRST:LAST:COUNT with a whole COUNT, "
            f"as in 0:1:21; got {text!r}"
        ) from None
    if not (1 <= count <= _MAX_VALUES and math.isfinite(last - first)):
        raise ValueError(
            f"{option} needs finite ends and a COUNT from 1 to {_MAX_VALUES:,}, got {text!r}"
        )
    is_log = text.endswith(":log")
    if is_log and not first * last > 0:
        raise ValueError(f"{option}: with :log, the ends must be of one sign and not 0")
    values = (np.geomspace if is_log else np.linspace)(first, last, count)
    # So that the label is 0.15, as one would type it, and not 0.15000000000000002.
    rounding = 0 if is_log else 10**-_LABEL_DIGITS * max(abs(first), abs(last))
    values[np.abs(values) < rounding] = 0
    return np.array([float(_label(value)) for value in values])


def _label(value: Any) -> str:
    return f"{value:.{_LABEL_DIGITS}g}"


def _scenarios(args: argparse.Namespace, problem: "Problem") -> "pd.DataFrame":
    """The table of scenarios, with its headings spelt as the problem's parameters are."""
    from .._analysis.sensitivities import parameter_names
    from .._io.tables.reading import column_names, read_table
    from .._io.text import naming
    from .._model.paths import parameters

    spelling = {step.lower(): step for name in parameters(problem) for step in name.split(".")}
    table = read_table(args.scenarios, **options.table_options(args))
    if Path(args.scenarios).expanduser().is_file():  # A pipe cannot be read again.
        # A parameter that runs 1, 2, 3, ... would have been taken for the rows' numbers.
        names = column_names(args.scenarios, args.sheet, args.decimal, args.header, args.encoding)
        missed = [n for n in names if n not in table and n.split(".")[-1] in spelling.values()]
        if missed:
            table = read_table(
                args.scenarios, [*map(str, table), *missed], **options.table_options(args)
            )
    if table.index.dtype.kind == "M":
        table.index = table.index.astype(str)
    table.columns = [
        ".".join(spelling.get(step.lower(), step) for step in str(name).split("."))
        for name in table.columns
    ]
    with naming(args.scenarios):
        parameter_names(problem, list(table.columns))
    return table


def _table(result: "xr.Dataset", members: range) -> "pd.DataFrame":
    """A row for each of these members, and a column for each of their numbers."""
    import numpy as np
    import pandas as pd

    from .._solvers.status import Status

    status = result["status"]
    places = np.unravel_index(np.array(members), status.shape)
    # Only the first dimension's slice is read, as a store may not fit in memory.
    along_first, *along_others = places
    part = result.isel({status.dims[0]: slice(along_first[0], along_first[-1] + 1)})
    places = (along_first - along_first[0], *along_others)
    columns = {}
    for name in dict.fromkeys([*status.dims, *status.coords]):
        axis = status.dims.index(part[name].dims[0])
        columns[name] = part[name].values[places[axis]]
    for name in part.data_vars:
        variable, values = part[name], part[name].values[places]
        for entry in np.ndindex(values.shape[1:]):
            own = zip(variable.dims[status.ndim :], entry, strict=True)
            labels = [f"p={_label(part['p'].values[i])}" if dim == "p" else i for dim, i in own]
            heading = str(name) + "".join(f"[{label}]" for label in labels)
            columns[heading] = values[:, *entry]
    reasons = {code.value: code.name.lower() for code in Status}
    return pd.DataFrame(columns).assign(status=lambda table: table["status"].map(reasons))


def _write_csv(result: "xr.Dataset", path: str) -> None:
    count = result["status"].size
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, count, _ROWS_PER_WRITE):
            table = _table(result, range(start, min(start + _ROWS_PER_WRITE, count)))
            table.to_csv(file, index=False, header=start == 0)


def _print(result: "xr.Dataset", out: str | None) -> None:
    count, failed = result["status"].size, result.attrs["failed"]
    if out is None:
        table = _table(result, range(min(count, _SHOWN_ROWS)))
        print_table([list(table.columns), *table.itertuples(index=False)], ">")
        if count > _SHOWN_ROWS:
            print(f"  ... and {count - _SHOWN_ROWS:,} more rows; --out FILE saves them all")
        print()
    print(f"Solved {count - failed:,} of {count:,}" + (f"; wrote {out}" if out else ""))


def _draw(result: "xr.Dataset", path: str) -> None:
    """A panel for each axis, with the others at their middle values; for two, a heat map too."""
    from .. import plot

    variable = result["certainty_equivalent"]
    varied = [name for name, size in variable.sizes.items() if size > 1] or [variable.dims[0]]
    fixed = {name: size // 2 for name, size in variable.sizes.items()}
    with pictures.figure(path, len(varied) + (len(varied) == 2)) as axes:
        for name, ax in zip(varied, axes, strict=False):
            shown = varied if len(varied) == 2 else [name]
            part = variable.isel({key: i for key, i in fixed.items() if key not in shown})
            plot.sweep(part, ax=ax, x=str(name))
        if len(varied) == 2:
            plot.heatmap(variable, ax=axes[-1])
