"""Distributions against SciPy, parameter paths, and the errors for bad input."""

import subprocess
import sys

import numpy as np
import pytest
from reference import P, problem
from scipy import stats

import robustq as rq

BASE = problem("paper_base")


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        (rq.Uniform(-1, 3), stats.uniform(-1, 4)),
        (rq.LogNormal(0.5, 2), stats.lognorm(2, scale=np.exp(0.5))),
        (rq.TruncatedNormal(1, 2, 0, 5), stats.truncnorm(-0.5, 2, 1, 2)),
        (rq.TruncatedNormal(0, 1, 35, 36), stats.truncnorm(35, 36)),
        (rq.TruncatedNormal(0, 1, -np.inf, -50), stats.truncnorm(-np.inf, -50)),
        (rq.TruncatedNormal(3, 1, -np.inf, np.inf), stats.norm(3)),
    ],
)
def test_quantiles(law, frozen):
    p = np.r_[0, 1e-12, P, 1]
    np.testing.assert_allclose(law.quantile(p), frozen.ppf(p), rtol=1e-11, atol=1e-14)


def test_quantiles_of_data():
    assert list(rq.Empirical([3, 1, 2]).quantile([0, 1 / 3, 0.34, 1])) == [1, 1, 2, 3]
    assert list(rq.Empirical([3, 1, 2], [1, 0, 3]).quantile([0, 0.75, 0.8])) == [2, 2, 3]
    assert list(rq.Tabulated([0, 0.5, 1], [0, 1, 5]).quantile([0.25, 0.75])) == [0.5, 3]
    gamma = stats.gamma(2)
    np.testing.assert_allclose(rq.Tabulated.from_scipy(gamma).quantile(P), gamma.ppf(P), rtol=5e-5)


def test_a_table_of_a_uniform_law_solves_like_it():
    low, high = float(BASE.claim.low), float(BASE.claim.high)
    table = rq.Tabulated([0, 0.25, 1], [low, 0.75 * low + 0.25 * high, high])
    solution, wanted = rq.solve(BASE.replace(claim=table)), rq.solve(BASE)
    np.testing.assert_allclose(solution.quantile(P), wanted.quantile(P), atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BASE.replace(alpha=1.5), r"alpha must be a number from 0 to 1, got 1\.5"),
        (lambda: BASE.replace(x=-1), "x must be a finite number, 0 or more"),
        (lambda: BASE.replace(theta=np.nan), "theta must be a finite number, got nan"),
        (lambda: BASE.replace(x="ten"), "x must be one number, got 'ten'"),
        (lambda: BASE.replace(x=[1, 2]), "x must be one number"),
        (lambda: BASE.replace(claim=3), "claim must be a distribution"),
        (lambda: BASE.replace(thetta=1), "did you mean 'theta'"),
        (lambda: BASE.replace(**{"gammas.2": 1}), "out of range"),
        (lambda: problem("floor_cap_var").replace(wealth=1), "ambiguous"),
        (lambda: rq.WeightedExponential([1, 1], [1, 0]), r"gammas\[1\] must be .* above 0"),
        (lambda: rq.WeightedExponential([1], [1, 2]), "same length"),
        (lambda: rq.Uniform(2, 1), "low must not exceed high"),
        (lambda: rq.Empirical([]), "values is empty"),
        (lambda: rq.Empirical([1, 2], [1]), "same length"),
        (lambda: rq.Empirical([1, 2], [0, 0]), "must not all be zero"),
        (lambda: rq.Tabulated([0, 1], [2, 1]), "values must not decrease"),
        (lambda: rq.Kernel(rq.Uniform(-1, 1)), "positive values only"),
        (lambda: rq.Cap(rq.Uniform(0, 1)), "wealth must be one number"),
        (lambda: rq.ExpectedShortfall(0, 1), "level must be a number above 0"),
        (lambda: rq.solve("problem.toml"), "load reads a file"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_replace_by_path_ending_entry_or_part():
    changed = BASE.replace(**{"market.theta": 0.5, "gammas[1]": 3}, low=50, high=60)
    assert (changed.market.theta, changed.claim.low, changed.utility.gammas[1]) == (0.5, 50, 3)
    assert changed.utility.gammas[0] == BASE.utility.gammas[0]
    assert BASE.replace(claim=rq.LogNormal(0, 1), mu=2).claim.mu == 2


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); from robustq import *;"
        "changed = [k for k, v in before.items() if jax.config.values[k] != v]; assert not changed"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
