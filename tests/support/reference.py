"""The reference cases, and the real data that some of them need."""

import json
from pathlib import Path

import numpy as np
import pytest

import robustq as rq

SHARED = Path(__file__).resolve().parents[3] / "shared"
_FILE = json.loads((Path(__file__).parents[1] / "data" / "cases.json").read_text())
P = np.array(_FILE["p"])
CASES = _FILE["cases"]


def data_file(name):
    """The path of a real data file; skips the test where the data is absent."""
    path = SHARED / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project")
    return path


def problem(name):
    description = CASES[name]["problem"]
    if "file" in description["claim"]:
        data_file(Path(description["claim"]["file"]).name)
    return rq.from_dict(description, base=SHARED / "reference")


def expected(name):
    return CASES[name]["expected"]
