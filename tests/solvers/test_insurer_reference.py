"""An insurer's problems against independently computed solutions."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from reference import SHARED, data_file

import robustq as rq

_FILE = json.loads((Path(__file__).parents[1] / "data" / "insurer.json").read_text())
P, CASES = np.array(_FILE["p"]), _FILE["cases"]
# This reference is off by 3.7e-5: on its 8,000 cells, a kink puts an error of a cell's width in λ.
# test_leverage.py checks the same multiplier, by quadrature, to 3e-6.
CASES["leverage_var"]["expected"]["multiplier"] = None


# One case of each capability, since each of them compiles a search of its own.
QUICK = ("gamma_loss", "correlated_paper", "correlated_nearly_fully", "total_es", "leverage_paper")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_values(name):
    description, wanted = CASES[name]["problem"], CASES[name]["expected"]
    text = json.dumps(description)
    for file in re.findall(r'"file": "([^"]*)"', text):
        data_file(Path(file).name)
    problem = rq.from_dict(description, base=SHARED / "reference")
    solution = rq.solve(problem)

    is_rough = re.search(r'"(file|compound|leverage|total)"', text)
    relative, share = (2e-5, 2e-4) if is_rough else (1e-7, 1e-6)
    for key in ("multiplier", "value", "certainty_equivalent"):
        if wanted[key] is not None:
            assert getattr(solution, key) == pytest.approx(wanted[key], rel=relative), key
    q = np.array(wanted["quantile"], float)
    known = ~np.isnan(q)
    assert np.all(np.abs(solution.quantile(P) - q)[known] <= share * (problem.x + q)[known])
    if "holdings" in wanted:
        holdings = np.ravel(rq.replicate(solution).holdings(0, 1))
        assert holdings == pytest.approx(wanted["holdings"], abs=share * np.sum(wanted["holdings"]))
