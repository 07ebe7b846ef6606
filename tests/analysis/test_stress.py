"""The stress test of a problem with a range of correlation."""

import pytest
from correlated import uniform

import robustq as rq


def test_the_first_and_last_rows_estimate_the_two_cases():
    problem = uniform(0.6, -0.3)
    solution, table = rq.solve(problem), rq.stress_test(problem)
    assert table.correlation.tolist() == [0.6, 0.5, 0, -0.3]
    assert table.index[0] == "Gaussian 0.6"
    for row, case in [(table.iloc[0], solution.worst_case), (table.iloc[-1], solution.best_case)]:
        assert abs(row.utility - float(case)) < 4 * row.utility_se < 1e-3 * abs(row.utility)


def test_a_range_of_one_correlation_has_one_row():
    assert rq.stress_test(uniform(0.2, 0.2)).correlation.tolist() == [0.2]


def test_a_correlation_outside_the_range_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="leaves out 0.9: .* from 0.1 to 0.6"):
        table = rq.stress_test(uniform(0.6, 0.1), [0.9, 0.3])
    assert table.correlation.tolist() == [0.6, 0.3, 0.1]
