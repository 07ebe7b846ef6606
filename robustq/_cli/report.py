"""`robustq report`: write one page that explains the solution."""

import argparse
from pathlib import Path

from . import options
from .output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    parser.add_argument("--out", required=True, metavar="PAGE", help="the .html file to write")
    parser.add_argument("--title", metavar="TEXT", help="the page's heading")


def run(args: argparse.Namespace) -> int:
    from .._report.page import write

    source = Path(args.file).name if args.file else options.DEFAULT_TITLE
    if args.set:
        source += f", with {', '.join(args.set)}"
    write(lambda: options.read_problem(args), source, args.out, args.title)
    if args.json:
        print_json({"version": 1, "success": True, "out": args.out})
    else:
        print(f"Wrote {args.out}. Open it in a browser.")
    return 0
