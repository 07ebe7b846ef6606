"""The options that commands share: the problem, its overrides, and how to read a table."""

import argparse
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._io import provenance
from .._io.text import naming
from .init import example

if TYPE_CHECKING:
    from .._model.problem import Problem

DEFAULT_TITLE = "The paper's base case"
"""What the problem is called when no FILE is given."""


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, `--set` and `--json`."""
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a TOML or JSON problem file (default: the paper's base case)",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="override a parameter, as in alpha=0.5 or gammas=[0.01,0.02]; may be repeated",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")


def read_problem(args: argparse.Namespace) -> "Problem":
    """The problem in FILE, with every `--set` applied."""
    from .._io.problems import from_dict, read_document
    from .._model.paths import resolve

    document = tomllib.loads(example("paper")) if args.file is None else read_document(args.file)
    changes = dict(map(_assignment, args.set))
    _move_sample_keys(changes, document)
    with naming(args.file):
        problem = from_dict(document, Path(args.file or ".").parent)
    with naming("--set"):
        # Whole parts first: the other names may speak of what those bring.
        for name in ("utility", "claim", "market", "constraints", "dependence"):
            if name in changes:
                problem = problem.replace(**{name: _built(changes.pop(name), name)})
        values = {
            name: _built(value, ".".join(resolve(problem, name))) for name, value in changes.items()
        }
        return problem.replace(**values)


def _built(value: Any, where: str) -> Any:
    """What a `--set` puts at the dotted path `where`."""
    from .._io.problems import build

    if where == "dependence" and str(value).lower() == "none":  # TOML has no such value.
        return None
    provenance.forget(where)
    return build(value, where, ".")


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ValueError(f"--set needs NAME=VALUE, as in alpha=0.5, got {text!r}")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    # TOML refuses numbers such as .5, which people type.
    try:
        if value.startswith("[") and value.endswith("]"):
            return name, [float(entry) for entry in value[1:-1].split(",")]
        return name, float(value)
    except ValueError:
        return name, value


def _move_sample_keys(changes: dict[str, Any], document: Any) -> None:
    """Put changes to where the claim's sample comes from into `document`, before it is read."""
    from .._io.sources import FILE_KEYS

    # The sample may lie inside other laws, as in claim.amount.severity.
    table, path = document.get("claim") if isinstance(document, dict) else None, "claim"
    while isinstance(table, dict) and "file" not in table and table.get("kind") != "empirical":
        inner = next((key for key, value in table.items() if isinstance(value, dict)), None)
        table, path = table.get(inner), f"{path}.{inner}"
    if not isinstance(table, dict):
        return
    for name in list(changes):
        key = name.rpartition(".")[2]
        if key in FILE_KEYS and (f".{path}.{key}".endswith(f".{name}") or name == f"claim.{key}"):
            value = changes.pop(name)
            table[key] = str(Path(str(value)).expanduser().absolute()) if key == "file" else value


def names(text: str) -> list[str]:
    """The entries of a list such as `alpha,theta`."""
    return text.replace(",", " ").split()


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `read_table`, for a command that reads a data file."""
    group = parser.add_argument_group("reading the table (needed only where it is ambiguous)")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--dates", choices=["dmy", "mdy", "ymd"], help="the order within a date")
    group.add_argument(
        "--header", type=int, metavar="ROW", help="the row of column names, from 1; 0 for none"
    )
    group.add_argument("--encoding", metavar="NAME", help="a text encoding, such as cp1250")


def table_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_table` that `add_table_arguments` collected."""
    return {key: getattr(args, key) for key in ("sheet", "decimal", "dates", "header", "encoding")}
