"""Solving under a range of correlation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from correlated import MARKET, lottery, uniform
from scipy import integrate, optimize, stats
from scipy.special import ndtr, ndtri

import robustq as rq

P = np.array([0.01, 0.2, 0.5, 0.8, 0.99])


def results(solution):
    return np.array([solution.value, solution.multiplier, solution.worst_case, solution.best_case])


def by_pooling(problem):
    """The value for a sample and one γ, by isotonic regression on cells that crowd at each jump."""
    gamma, alpha = float(problem.utility.gammas[0]), float(problem.alpha)
    values, weights = np.asarray(problem.claim.values), problem.claim.weights
    weights = np.ones(values.size) if weights is None else np.asarray(weights)
    levels, atom = np.unique(values, return_inverse=True)
    jumps = ndtri(np.cumsum(np.bincount(atom, weights))[:-1] / weights.sum())
    ends = float(problem.dependence.worst), float(problem.dependence.best)
    edges = [np.linspace(-9, 9, 40_001)]
    for c in ends:
        if abs(c) > 0.99:
            layer = np.sqrt(1 - c**2) * np.linspace(-8, 8, 20_000 // jumps.size)
            edges.append(np.add.outer(jumps / c, layer).ravel())
    edges = np.unique(np.concatenate(edges))
    z, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    factors = np.exp(-gamma * levels)

    def moment(c):
        below = ndtr(np.subtract.outer(jumps, c * z) / np.sqrt(1 - c**2))
        return factors[-1] - np.diff(factors) @ below

    worth = float(problem.utility.weights.sum()) * widths * stats.norm.pdf(z)
    worth *= (1 - alpha) * moment(ends[0]) + alpha * moment(ends[1])
    price = np.exp(-0.02) * widths * stats.norm.pdf(z + 0.25)
    free = np.log(optimize.isotonic_regression(worth / price, weights=price).x) / gamma
    shift = optimize.brentq(lambda a: price @ np.maximum(free + a, 0) - float(problem.x), -1e3, 1e3)
    return -worth @ np.exp(-gamma * np.maximum(free + shift, 0))


@pytest.mark.parametrize("worst", [0.2, -0.4, 0.8])
@pytest.mark.slow
def test_the_closed_form_for_a_normal_claim(worst):
    utility, claim = rq.WeightedExponential([1], [0.1]), rq.TruncatedNormal(0, 4, -np.inf, np.inf)
    solution = rq.solve(rq.Problem(utility, claim, MARKET, 0, 100, (), rq.Correlation(worst, -1)))
    slope = max(0.25 / 0.1 - 4 * worst, 0)
    median = 100 * np.exp(0.02) + 0.25 * slope
    assert solution.quantile(P) == pytest.approx(median + slope * ndtri(P), rel=1e-9)
    variance = slope**2 + 2 * worst * slope * 4 + 4**2
    assert solution.certainty_equivalent == pytest.approx(median - 0.1 * variance / 2, rel=1e-9)


def test_an_independent_claim_only_rescales_the_terms_of_the_utility():
    problem = uniform(0, 0)
    gammas = np.asarray(problem.utility.gammas)
    weights = problem.utility.weights * -np.expm1(-20 * gammas) / (20 * gammas)
    found = rq.solve(problem)
    wanted = rq.solve(problem.replace(dependence=None, high=0, weights=weights))
    assert results(found) == pytest.approx(results(wanted), rel=1e-9)
    assert found.quantile(P) == pytest.approx(np.asarray(wanted.quantile(P)), rel=1e-8)


@pytest.mark.parametrize(("make", "power"), [(uniform, 1), (lottery, 0.5)])
@pytest.mark.slow
def test_the_paper_is_the_limit(make, power):
    """A smooth claim nears it in proportion to 1 - c, and one with jumps like √(1 - c)."""
    paper = results(rq.solve(make(dependence=None)))
    assert results(rq.solve(make(1, -1))) == pytest.approx(paper, rel=1e-9)
    for gap in (1e-3, 1e-6, 1e-9, 1e-12):
        found = results(rq.solve(make(1 - gap, gap - 1)))
        assert found == pytest.approx(paper, rel=2 * gap**power + 1e-9)


@pytest.mark.parametrize("gap", [0.2, 1e-2, 1e-4, 1e-6, 1e-9])
def test_steep_layers_at_the_jumps_of_a_lottery(gap):
    problem = lottery(1 - gap, gap - 1, gammas=[1, 1], alpha=0.8)
    assert rq.solve(problem).value == pytest.approx(by_pooling(problem), rel=5e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "error"), [(40, 1e-7), (300, 1e-5)])
def test_samples_at_every_correlation(size, error):
    claim = rq.Empirical(-np.random.default_rng(0).lognormal(1, 1, size))
    problem = uniform(claim=claim, gammas=[0.05, 0.05], alpha=0.7, x=50)
    paper = rq.solve(problem.replace(dependence=None))
    assert results(rq.solve(problem.replace(worst=1, best=-1))) == pytest.approx(results(paper))
    for gap in (0.4, 1e-3, 1e-5):
        case = problem.replace(worst=1 - gap, best=gap - 1)
        assert rq.solve(case).value == pytest.approx(by_pooling(case), rel=error)


def power_investor(**changes):
    problem = uniform(utility=rq.Power(2), claim=rq.Uniform(-1, 1), x=1.5, worst=0.5, best=-0.5)
    return problem.replace(**changes)


@pytest.mark.slow
def test_a_power_investor_must_cover_the_greatest_loss_unless_it_comes_with_the_best_market():
    optimist = power_investor(alpha=1, x=0.7, worst=1, best=-1)
    paper, found = rq.solve(optimist.replace(dependence=None)), rq.solve(optimist)
    assert found.value == pytest.approx(float(paper.value), rel=1e-9)
    assert found.quantile(0.01) < 1
    with pytest.raises(rq.InfeasibleError):
        rq.solve(optimist.replace(best=-1 + 1e-9))
    assert rq.solve(optimist.replace(best=-0.999, x=1.1)).quantile(1e-9) >= 1


@pytest.mark.parametrize(
    ("problem", "claim"),
    [
        (uniform(), lambda p: 20 * p),
        (lottery(), lambda p: np.array([0, 1, 5])[np.searchsorted([0.7, 0.95], p)]),
        pytest.param(power_investor(), lambda p: 2 * p - 1, marks=pytest.mark.slow),
    ],
)
def test_a_simulation_of_the_copula(problem, claim):
    solution, rng = rq.solve(problem), np.random.default_rng(0)
    scores = np.linspace(-6, 6, 1001)
    payoff = np.asarray(solution.quantile(ndtr(scores)))
    ends = problem.dependence.worst, problem.dependence.best
    for c, case in zip(ends, (solution.worst_case, solution.best_case), strict=True):
        market, own = rng.multivariate_normal([0, 0], [[1, c], [c, 1]], 1_000_000).T
        draws = np.asarray(problem.utility(np.interp(market, scores, payoff) + claim(ndtr(own))))
        assert abs(draws.mean() - float(case)) < 4 * stats.sem(draws) < 1e-2 * abs(float(case))


def outputs(ends, problem):
    solution = rq.solve(problem.replace(worst=ends[0], best=ends[1]))
    return jnp.stack([solution.value, solution.multiplier])


@pytest.mark.parametrize(
    ("make", "ends"),
    [
        (uniform, (0.6, -0.3)),
        pytest.param(lottery, (0.9, 0.0), marks=pytest.mark.slow),
        pytest.param(lottery, (0.9999, -0.999), marks=pytest.mark.slow),
    ],
)
def test_derivatives_in_both_correlations(make, ends):
    problem, ends, step = make(), np.array(ends), 1e-3 * (1 - ends[0])
    changes = [outputs(ends + d, problem) - outputs(ends - d, problem) for d in step * np.eye(2)]
    found = jax.jacrev(outputs)(ends, problem)
    assert np.asarray(found) == pytest.approx(
        np.transpose(changes) / (2 * step), rel=1e-4, abs=1e-7
    )


def test_derivatives_at_the_ends_are_the_one_sided_ones():
    problem, ends, step = uniform(x=60), np.array([1.0, -1.0]), 1e-4 * np.diag([-1, 1])
    at_ends = outputs(ends, problem)
    # One-sided differences of the second order.
    changes = [4 * outputs(ends + d, problem) - outputs(ends + 2 * d, problem) for d in step]
    wanted = np.transpose([change - 3 * at_ends for change in changes]) / (2 * np.diag(step)[None])
    found = jax.jacrev(outputs)(ends, problem)
    assert np.asarray(found) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_a_heavy_loss_has_no_value_under_any_correlation():
    problem = uniform(0, -0.5, claim=rq.Loss(rq.Gamma(4, 12.4)), alpha=1)
    for scale in (12.4, 13):  # The mass lies beyond all floating point, and then at infinity.
        assert rq.solve(problem.replace(scale=scale), throw=False).status == rq.Status.HEAVY_TAILS
    assert rq.solve(problem.replace(scale=11)).success


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        ((1.2, 0), "worst must be a number from -1 to 1, got 1.2"),
        ((0.5, np.nan), "best must be a number from -1 to 1"),
        ((0.1, 0.4), "best must not exceed worst"),
        (([0.1, 0.4],), "worst must be one number"),
    ],
)
def test_bad_correlations_are_refused(ends, message):
    with pytest.raises(ValueError, match=message):
        rq.Correlation(*ends)


def test_a_bad_correlation_in_a_batch_fails_alone():
    problem = uniform()
    status = jax.vmap(lambda c: rq.solve(problem.replace(worst=c)).status)(
        jnp.array([0.5, -0.9, 2])
    )
    assert status.tolist() == [rq.Status.SUCCESS, *[rq.Status.INVALID_INPUT] * 2]


def test_a_dependence_can_be_added_and_saved(tmp_path):
    problem = uniform(dependence=None).replace(dependence=rq.Correlation(0.6), best=-0.3)
    rq.save(problem, tmp_path / "known.toml")
    assert 'kind = "correlation"' in (tmp_path / "known.toml").read_text()
    assert rq.solve(rq.load(tmp_path / "known.toml")).value == rq.solve(uniform()).value


def test_verify_tells_a_correlated_optimum_from_another():
    solution = rq.solve(lottery())
    assert rq.verify(lottery(), solution.quantile, solution.multiplier)
    assert not rq.verify(lottery(0.5), solution.quantile, solution.multiplier)


@pytest.mark.slow
def test_constraints_hold():
    problem = uniform(constraints=[rq.ValueAtRisk(0.1, 15), rq.Cap(20)])
    solution = rq.solve(problem)
    assert solution.quantile(jnp.array([0.1001, 0.9999])).tolist() == pytest.approx([15, 20])
    assert rq.verify(problem, solution.quantile, solution.multiplier)


def test_the_price_of_an_independent_claim_is_its_exponential_premium():
    problem = uniform(0, 0, gammas=[0.1, 0.1], x=100)
    moment = integrate.quad(lambda y: np.exp(-0.1 * y) / 20, 0, 20)[0]
    assert rq.indifference_price(problem) == pytest.approx(-np.exp(-0.02) * np.log(moment) / 0.1)


def test_a_sweep_of_the_worst_correlation():
    worst = [-0.3, 0.2, 0.6, 1]
    values = np.ravel(rq.sweep(uniform(), {"worst": worst})["value"])
    assert values == pytest.approx([float(rq.solve(uniform(c)).value) for c in worst], rel=1e-9)
    assert (np.diff(values) < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("make", [uniform, lottery])
def test_float32(make):
    for ends in [(0.6, -0.3), (0.9999, -1)]:
        single = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), make(*ends))
        assert results(rq.solve(single)) == pytest.approx(results(rq.solve(make(*ends))), rel=1e-3)
