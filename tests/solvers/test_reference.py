"""The default solver against independently computed solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES, P, expected, problem

import robustq as rq

NAMES = ("alpha", "theta", "x")


@pytest.mark.parametrize("name", CASES)
def test_values(name):
    case, wanted = problem(name), expected(name)
    solution = rq.solve(case)
    large = isinstance(case.claim, rq.Empirical) and case.claim.values.size > 50
    tight, loose, share = (1e-6, 1e-5, 1e-4) if large else (1e-8, 1e-6, 1e-6)
    for key in ("multiplier", "value", "certainty_equivalent"):
        assert getattr(solution, key) == pytest.approx(wanted[key], rel=tight), key
    for key in ("worst_case", "best_case"):
        assert getattr(solution, key) == pytest.approx(wanted[key], rel=loose), key
    q = np.array(wanted["quantile"], float)
    known = ~np.isnan(q)
    assert np.all(np.abs(solution.quantile(P) - q)[known] <= share * (case.x + q)[known])
    assert solution.cost == pytest.approx(float(case.x), rel=1e-10)
    assert solution.residual < tight


def results(numbers, case):
    solution = rq.solve(case.replace(**dict(zip(NAMES, numbers, strict=True))))
    return jnp.append(jnp.stack([solution.value, solution.multiplier]), solution.quantile(P))


FORWARD, REVERSE = jax.jit(jax.jacfwd(results)), jax.jit(jax.jacrev(results))


@pytest.mark.parametrize(
    ("name", "jacobian"),
    [(name, FORWARD) for name in CASES if "derivatives" in expected(name)]
    + [("paper_alpha_025", REVERSE), ("es", REVERSE)],
)
def test_derivatives(name, jacobian):
    case = problem(name)
    found = np.asarray(jacobian(jnp.stack([case.alpha, case.market.theta, case.x]), case))
    for parameter, wanted in expected(name)["derivatives"].items():
        value, multiplier, *quantile = found[:, NAMES.index(parameter)]
        assert value == pytest.approx(wanted["value"], rel=5e-5)
        assert multiplier == pytest.approx(wanted["multiplier"], rel=5e-5)
        q = np.array(wanted["quantile"], float)
        assert not np.isnan(quantile).any()
        assert np.nanmax(np.abs(quantile - q)) <= 5e-5 * np.nanmax(np.abs(q))
