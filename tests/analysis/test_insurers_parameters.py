"""Sweeps, stores and fits of parameters that may be infinite, or must be in order."""

import json

import jax
import numpy as np
import pytest
import xarray as xr
from reference import problem

import robustq as rq
from robustq._analysis.sweep.digests import digest_of_values

BASE = problem("paper_alpha_025")
RHO = np.linspace(0.5, 1.7, 25)


def payoffs(solution):
    return solution.payoff(RHO)


@pytest.mark.slow
def test_a_retention_is_swept_to_infinity_and_fitted_beside_an_infinite_limit(tmp_path):
    gross = BASE.replace(claim=rq.Loss(rq.Net(rq.Uniform(0, 20))))
    axes, out = {"retention": [8, 30, np.inf]}, tmp_path / "run.zarr"
    result = rq.sweep(gross, axes, out=out)
    xr.testing.assert_identical(rq.sweep(gross, axes, out=out), result)
    values = result["value"].values
    assert values[0] > values[1] == pytest.approx(values[2])
    assert result["value"].sel(retention=np.inf) == pytest.approx(float(rq.solve(gross).value))
    assert rq.from_dict(json.loads(result.attrs["problem"])).claim.amount.limit == np.inf

    data = payoffs(rq.solve(gross.replace(retention=8)))
    # Above the greatest loss, the first start has no direction.
    fit = rq.calibrate(gross.replace(retention=30), payoffs, data, "retention")
    assert fit.converged and fit.parameters["retention"] == pytest.approx(8)


@pytest.mark.slow
def test_a_compounds_count_is_swept_and_fitted():
    year = BASE.replace(claim=rq.Loss(rq.Compound(rq.Net(rq.Uniform(0, 4)), count=3)))
    result = rq.sweep(year, {"count": [2, 3], "dispersion": [0, 0.1]})
    assert result["value"].loc[3, 0] == pytest.approx(float(rq.solve(year).value))
    assert result["value"].loc[2, 0] > result["value"].loc[3, 0] > result["value"].loc[3, 0.1]
    fit = rq.calibrate(year.replace(count=4), payoffs, payoffs(rq.solve(year)), "count", starts=1)
    assert fit.converged and fit.parameters["count"] == pytest.approx(3)


@pytest.mark.slow
def test_every_compound_shares_one_search_and_a_bad_one_fails_alone(monkeypatch):
    year = BASE.replace(claim=rq.Loss(rq.Compound(rq.Net(rq.Uniform(0, 4)), count=3)))
    wanted = float(rq.solve(year).value)
    monkeypatch.setenv("ROBUSTQ_CACHE_DIR", "off")
    monkeypatch.setattr(rq.ProjectedGradient, "search", None)
    assert rq.solve(year.replace(severity=rq.Uniform(0, 4))).value == pytest.approx(wanted)
    batch = jax.vmap(lambda count: rq.solve(year.replace(count=count)))(np.array([-1.0, 3.0]))
    assert batch.status.tolist() == [rq.Status.INVALID_INPUT, rq.Status.SUCCESS]
    assert batch.value[1] == wanted == rq.sweep(year, {"count": [2, 3]})["value"].loc[3]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rq.ValueAtRisk, rq.ExpectedShortfall])
def test_a_total_constraint_is_swept_fitted_and_priced(kind):
    lottery = rq.Empirical(-np.arange(8.0), weights=np.ones(8))
    case = BASE.replace(claim=lottery, constraints=[kind(0.2, 8.5, total=True)])
    solution = rq.solve(case)
    assert solution.shadow_prices[0] > 0
    with pytest.warns(UserWarning, match="1 of 3 members failed.*INFEASIBLE"):
        swept = rq.sweep(case, {"wealth": [8, 8.5, 60]})["value"].values
    assert swept[0] > swept[1] == pytest.approx(float(solution.value))
    # The payoff jumps where the best split changes, near 8.1, so one start must be on this side.
    fit = rq.calibrate(case.replace(wealth=8.3), payoffs, payoffs(solution), "wealth", starts=1)
    assert fit.converged and fit.parameters["wealth"] == pytest.approx(8.5)
    price = rq.indifference_price(case)
    free = case.replace(claim=rq.Empirical(np.zeros(8), weights=np.ones(8)), x=case.x + price)
    assert rq.solve(free).value == pytest.approx(float(solution.value), rel=1e-8)


@pytest.mark.slow
def test_correlations_are_swept_and_fitted_in_order():
    unknown = BASE.replace(dependence=rq.Correlation())
    with pytest.warns(UserWarning, match="1 of 4 members failed.*INVALID_INPUT.*best"):
        result = rq.sweep(unknown, {"worst": [0, 1], "best": [-1, 0.5]})
    assert result["status"].loc[0, 0.5] == rq.Status.INVALID_INPUT
    assert result["value"].loc[1, -1] == pytest.approx(float(rq.solve(BASE).value))

    def observe(solution):
        return payoffs(solution), solution.worst_case, solution.best_case

    for worst, best in [(0.5, -0.2), (0.3, 0.3), (1, 0)]:
        data = observe(rq.solve(unknown.replace(worst=worst, best=best)))
        fit = rq.calibrate(unknown, observe, data, ("worst", "best"))
        assert fit.converged
        assert list(fit.parameters.values()) == pytest.approx([worst, best], abs=1e-6)


def test_each_new_option_changes_a_stores_digest_when_it_is_used():
    amount, limits = rq.Uniform(0, 20), [rq.ValueAtRisk, rq.ExpectedShortfall]
    parts = [
        *(BASE.replace(dependence=each) for each in (None, rq.Correlation(), rq.Correlation(0.5))),
        *(rq.Floor(1, total=total) for total in (False, True)),
        *(limit(0.05, 1, total=total) for limit in limits for total in (False, True)),
        *(rq.Net(amount, **cover) for cover in ({}, {"retention": 5}, {"limit": 5})),
    ]
    assert len(set(map(digest_of_values, parts))) == len(parts)
