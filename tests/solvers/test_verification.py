"""`verify` accepts optima and names what is wrong with anything else."""

import numpy as np
import pytest
from reference import problem
from scipy.optimize import brentq
from scipy.stats import norm

import robustq as rq

BASE = problem("paper_alpha_025")


@pytest.mark.parametrize("name", ["paper_base", "paper_alpha_025", "floor_cap_var", "es"])
def test_an_optimum_passes(name):
    solution = rq.solve(problem(name))
    report = rq.verify(problem(name), solution.quantile, solution.multiplier)
    assert report.success
    assert report.residual < 1e-7


def free_curve(z, multiplier):
    low, high, p = float(BASE.claim.low), float(BASE.claim.high), norm.cdf(z)
    claims = ((0.75, low + (high - low) * p), (0.25, high - (high - low) * p))
    goal = multiplier * np.exp(-0.02 - 0.25**2 / 2 - 0.25 * z)
    q = np.zeros_like(z)
    for _ in range(12):
        terms = [
            (g, weight * g * w * np.exp(-g * (q + c)))
            for weight, g in zip(BASE.utility.weights, BASE.utility.gammas, strict=True)
            for w, c in claims
        ]
        gain, slope = sum(t for _, t in terms), sum(g * t for g, t in terms)
        q += np.log(gain / goal) * gain / slope
    return q


@pytest.mark.parametrize("repair", [lambda q: q, np.maximum.accumulate])
def test_the_clipped_free_curve_is_rejected_where_a_flat_is_needed(repair):
    z = np.linspace(-8, 8, 20_001)
    price = np.exp(-0.02) * norm.pdf(z + 0.25) * (z[1] - z[0])

    def candidate(multiplier):
        return repair(np.maximum(free_curve(z, multiplier), 0))

    multiplier = brentq(lambda m: price @ candidate(m) - float(BASE.x), 1e-3, 1e3)
    report = rq.verify(BASE, lambda p: np.interp(norm.ppf(p), z, candidate(multiplier)), multiplier)
    assert report.budget < 1e-6
    assert not report
    assert max(report.monotonicity, report.slack, report.complementarity) > 1e-3


def test_a_wrong_multiplier_or_budget_is_rejected():
    solution = rq.solve(BASE)
    assert rq.verify(BASE, solution.quantile, 0.999 * solution.multiplier).slack > 1e-4
    assert rq.verify(BASE, solution.quantile, 1.001 * solution.multiplier).complementarity > 1e-4
    assert rq.verify(BASE.replace(x=8), solution.quantile, solution.multiplier).budget > 0.04
    assert not rq.verify(BASE, lambda p: np.nan * p, solution.multiplier)


@pytest.mark.parametrize(("name", "index"), [("floor_cap_var", 0), ("floor_cap_var", 2), ("es", 0)])
def test_the_optimum_for_another_limit_is_rejected(name, index):
    case, path = problem(name), f"constraints.{index}.wealth"
    wealth = case.constraints[index].wealth
    loose, tight = (rq.solve(case.replace(**{path: k * wealth})) for k in (0.95, 1.05))
    assert rq.verify(case, loose.quantile, loose.multiplier).constraints > 1e-3
    report = rq.verify(case, tight.quantile, tight.multiplier)
    assert report.constraints < 1e-7
    assert not report


def test_bad_arguments():
    with pytest.raises(ValueError, match="exactly one of"):
        rq.verify(BASE, lambda p: p)
    with pytest.raises(ValueError, match="one wealth per probability"):
        rq.verify(BASE, lambda p: p[:3], 1.0)
