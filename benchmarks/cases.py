"""The reference cases that the tests and the benchmarks share."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import robustq as rq

_FILE = json.loads((Path(__file__).parents[1] / "tests" / "data" / "cases.json").read_text())
P = np.array(_FILE["p"])
CASES = _FILE["cases"]


def problem(name: str, base: Path | str = ".") -> rq.Problem:
    """The case `name`; a claim's data file is looked for relative to `base`."""
    return rq.from_dict(CASES[name]["problem"], base=base)


def expected(name: str) -> dict[str, Any]:
    return CASES[name]["expected"]
