"""`robustq init`: write an example problem file, and any data that it reads."""

import argparse
import random
import shlex
import tomllib
from importlib import resources
from pathlib import Path

from .._io.atomic import check_writable, write_text

_LOSS_FILE = "synthetic-losses.csv"
# Five years of the insurer's 120 losses a year. They follow a Pareto law from 1 upwards, with a
# tail about as heavy as that of large fires.
_LOSS_COUNT, _TAIL_INDEX, _SEED = 600, 1.5, 0


def example(name: str) -> str:
    """The text of an example's problem file."""
    return (resources.files("robustq._cli") / "examples" / f"{name}.toml").read_text("utf-8")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="the .toml or .json file to write (default: problem.toml, or insurer.toml)",
    )
    parser.add_argument(
        "--example",
        choices=["paper", "insurer"],
        default="paper",
        help="the paper's base case (default), or an insurer with a file of synthetic losses",
    )
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def run(args: argparse.Namespace) -> int:
    from .._io.documents import render

    is_insurer = args.example == "insurer"
    file = args.file or ("insurer.toml" if is_insurer else "problem.toml")
    text, suffix = example(args.example), Path(file).suffix.lower()
    contents = {file: text if suffix == ".toml" else render(tomllib.loads(text), suffix)}
    if is_insurer:
        contents[str(Path(file).with_name(_LOSS_FILE))] = _synthetic_losses()

    # Every file is checked before any is written, so that a refusal leaves none behind.
    for name in contents:
        if check_writable(name).exists() and not args.force:
            remedy = "give another name" if name == file else "choose another folder"
            raise ValueError(f"{name} exists; {remedy}, or --force to replace it")
    for name, content in contents.items():
        write_text(name, content)
    command = "report {} --out report.html" if is_insurer else "solve {}"
    print(f"Wrote {' and '.join(contents)}.")
    print(f"Edit the problem, then run: robustq {command.format(shlex.quote(file))}")
    return 0


def _synthetic_losses() -> str:
    """A CSV file, the same in every version of Python: `random()` promises that for a seed."""
    generator = random.Random(_SEED)
    losses = [(1 - generator.random()) ** (-1 / _TAIL_INDEX) for _ in range(_LOSS_COUNT)]
    rows = [f"S{number:03},{loss:.3f}\n" for number, loss in enumerate(losses, start=1)]
    return "".join(["# Synthetic losses, drawn from a Pareto law\n", "claim,loss\n", *rows])
