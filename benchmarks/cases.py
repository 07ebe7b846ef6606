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


def errors(name: str, answer: Any) -> dict[str, float]:
    """The relative errors of a `Solution`, or of a peer's `Answer`."""
    wanted, x = expected(name), CASES[name]["problem"]["x"]
    q = np.array(wanted["quantile"], float)
    return {
        "multiplier": abs(float(answer.multiplier) / wanted["multiplier"] - 1),
        "value": abs(float(answer.value) / wanted["value"] - 1),
        "quantile": float(np.max((np.abs(answer.quantile(P) - q) / (q + x))[~np.isnan(q)])),
    }
