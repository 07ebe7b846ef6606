"""The `robustq` command: parse the arguments, run one command, and report how it ended."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .._solvers.status import ConvergenceError, InfeasibleError
from . import output, pictures, runtime

_COMMANDS = {
    "solve": "solve a problem and summarise the optimal portfolio",
    "report": "write a page that explains the solution, to hand to others",
    "init": "write an example problem file to edit",
    "sweep": "solve over a grid of parameter values",
    "calibrate": "fit parameters to observed data",
    "compare": "check the two solvers against each other",
    "backtest": "trade the optimal strategy on simulated or historical prices",
}

FAILED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # slow to import, so not for every run

        print(f"robustq {version('robustq')}")
        parser.exit()


def _parser(arguments: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="robustq",
        description="Optimal investment beside a claim whose dependence on the market is unknown.",
        epilog="Start with `robustq solve`, which solves an example, or with `robustq init`.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        description = f"{purpose.capitalize()}."
        command = commands.add_parser(name, help=purpose, description=description)
        if name in arguments[:1]:
            module = importlib.import_module(f".{name}", __package__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's own, and return the exit status."""
    if argv is None:
        # Importing JAX makes objects in great numbers, and the collector would go through them
        # again and again, and once more on exit.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = _run(list(sys.argv[1:] if argv is None else argv) or ["--help"])
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("robustq: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, which would complain of the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    return status


def _run(arguments: list[str]) -> int:
    try:
        args = _parser(arguments).parse_args(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("default", category=UserWarning)
            warnings.showwarning = lambda message, *_, **__: output.note(str(message))
            if getattr(args, "plot", None) is not None:
                pictures.check(args.plot)
            if args.command != "init":
                runtime.prepare()
            return args.run(args)
    except BrokenPipeError:
        raise
    except InfeasibleError as error:
        return _fail(args, error, FAILED, "infeasible", minimum_budget=error.minimum_budget)
    except ConvergenceError as error:
        return _fail(args, error, FAILED, "not_converged")
    except MemoryError:
        return _fail(args, "out of memory; try a smaller sample or grid", FAILED, "out_of_memory")
    except (ValueError, OSError, ImportError) as error:
        return _fail(args, error, BAD_INPUT, "bad_input")


def _fail(
    args: argparse.Namespace, message: object, status: int, error: str, **details: float
) -> int:
    print(f"robustq: error: {message}", file=sys.stderr)
    if getattr(args, "json", False):
        output.print_json({"success": False, "error": error, "message": str(message), **details})
    return status
