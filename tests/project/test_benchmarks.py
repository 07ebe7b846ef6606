"""The methods that the benchmarks compare with solve the same problem, and may fail."""

import numpy as np
import pytest
from reference import P, expected, problem

from benchmarks import peers, plain_methods, solvers


@pytest.mark.parametrize(
    ("build", "error"),
    [
        (peers.clarabel, 1e-3),
        (peers.ipopt, 1e-3),
        (plain_methods.euclidean, 2e-3),
        (plain_methods.euler, 3e-2),
    ],
)
def test_each_comes_near_the_reference(build, error):
    case, wanted = problem("paper_alpha_025"), expected("paper_alpha_025")
    answer = build(case, 256)()
    assert answer.multiplier == pytest.approx(wanted["multiplier"], rel=error)
    body = np.array(wanted["quantile"], float)[2:-2]
    np.testing.assert_allclose(answer.quantile(P[2:-2]), body, rtol=error)


def test_a_failure_is_a_row(monkeypatch, capsys):
    def fail(case):
        raise RuntimeError("out of iterations")

    monkeypatch.setitem(solvers.METHODS, "peer", (fail, [{}]))
    monkeypatch.setattr(solvers, "in_a_new_process", lambda run, *arguments: run(*arguments))
    rows = solvers.rows_of("peer", {}, ("paper_base",))
    solvers.print_rows(rows)
    assert "failed, RuntimeError: out of iterations" in capsys.readouterr().out
