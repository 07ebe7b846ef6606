"""V under a correlation, state by state, against sums in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from correlated import MARKET
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

import robustq as rq
from robustq._model.objective import Objective

Z = np.array([-4.1, -2.2, -0.9, 0.1, 0.6, 1.7, 3.3])
ORDINARY = (0, 0.3, -0.6, 0.9, -0.95)
NEARLY_FULL = (0.999, -0.99999, 1 - 1e-9)


@jax.jit
def log_marginal(problem, correlation, wealth):
    dependence = rq.Correlation(correlation, correlation)
    objective = Objective.of(problem.replace(dependence=dependence))
    return objective.at(jnp.asarray(Z)).log_marginal(jnp.full(Z.size, wealth))[0]


def over_density(quantile, kink=0.0):
    """Nodes for a claim that is `quantile` of its score: 40,000 Gauss nodes."""

    def nodes(mean, deviation):
        edges = np.r_[np.linspace(-40, 10, 5000), np.clip((kink - mean) / deviation, -40, 10)]
        edges = np.sort(edges)
        places, weights = np.polynomial.legendre.leggauss(8)
        half = np.diff(edges)[:, None] / 2
        noise = (edges[:-1, None] + half * (1 + places)).ravel()
        masses = (half * weights).ravel() * stats.norm.pdf(noise)
        return quantile(np.clip(mean + deviation * noise, -37, 37)), masses

    return nodes


def over_atoms(values):
    scores = ndtri(np.arange(len(values) + 1) / len(values))

    def nodes(mean, deviation):
        x = (scores - mean) / deviation
        return np.sort(values), np.where(x[1:] < 0, np.diff(ndtr(x)), -np.diff(ndtr(-x)))

    return nodes


def errors(utility, claim, nodes, correlations, wealth=0.0):
    """The greatest error in log V_x, for each correlation."""
    problem, found = rq.Problem(utility, claim, MARKET, 0.3, 1), []
    for correlation in correlations:
        wanted = []
        for z in Z:
            values, masses = nodes(correlation * z, np.sqrt(1 - correlation**2))
            if isinstance(utility, rq.Power):
                logs = -float(utility.gamma) * np.log(wealth + values)
            else:
                gammas = np.asarray(utility.gammas)[:, None]
                logs = logsumexp(np.log(gammas) - gammas * (wealth + values), axis=0)
            wanted.append(logsumexp(logs[masses > 0] + np.log(masses[masses > 0])))
        found.append(np.abs(log_marginal(problem, float(correlation), wealth) - np.array(wanted)))
    return np.max(found, axis=1)


def exponential(gamma):
    return rq.WeightedExponential([1, 1], [gamma / 4, gamma])


@pytest.mark.parametrize("gamma", [1.5, 6, 30, 300])
def test_a_uniform_claim_however_steep_the_utility(gamma):
    nodes = over_density(ndtr)
    assert errors(exponential(gamma), rq.Uniform(0, 1), nodes, ORDINARY + NEARLY_FULL).max() < 1e-7


def test_a_gamma_loss_whose_mass_lies_far_out():
    scores = np.linspace(-37, 37, 7401)
    amounts = np.where(
        scores < 0, stats.gamma.isf(ndtr(scores), 4), stats.gamma.ppf(ndtr(-scores), 4)
    )
    spline = CubicSpline(scores, np.log(amounts))
    nodes = over_density(lambda z: -np.exp(spline(z)))
    assert errors(exponential(0.9), rq.Loss(rq.Gamma(4, 1)), nodes, ORDINARY).max() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("retention", [60, 2000])
def test_a_heavy_loss_that_a_cover_cuts_off(retention):
    claim = rq.Loss(rq.Net(rq.Lomax(1.8, 10), retention))
    kink = ndtri((1 + retention / 10) ** -1.8)
    nodes = over_density(lambda z: -np.minimum(10 * np.expm1(-log_ndtr(z) / 1.8), retention), kink)
    assert errors(exponential(0.02), claim, nodes, ORDINARY + NEARLY_FULL).max() < 1e-7


@pytest.mark.parametrize("above_pole", [1e-6, 1e-2, 3])
def test_power_utility_near_its_pole(above_pole):
    nodes = over_density(lambda z: 2 * ndtr(z) - 1)
    found = errors(rq.Power(3), rq.Uniform(-1, 1), nodes, ORDINARY + NEARLY_FULL, 1 + above_pole)
    assert found.max() < 1e-7


@pytest.mark.parametrize("utility", [exponential(0.02), exponential(2.0), rq.Power(2)])
def test_a_small_sample_is_exact(utility):
    values = -np.random.default_rng(0).lognormal(1, 1, 40)
    claim, wealth = rq.Empirical(values), 0.1 - values.min()
    assert errors(utility, claim, over_atoms(values), ORDINARY + NEARLY_FULL, wealth).max() < 1e-8


SAMPLES = {
    "heavy": -np.random.default_rng(0).pareto(1.5, 3000),
    "even": -np.random.default_rng(0).uniform(0, 100, 3000),
    "tied": -20.0 * np.random.default_rng(0).poisson(0.7, 3000),
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("utility", [exponential(0.02), exponential(0.3), rq.Power(2)])
def test_a_large_sample_is_merged_with_little_loss(utility, name):
    values = SAMPLES[name]
    claim, wealth = rq.Empirical(values), 5 - values.min()
    found = errors(utility, claim, over_atoms(values), (*ORDINARY, 0.999, 0.99999), wealth)
    assert found[:-2].max() < 1e-5
    assert found[-2:].max() < 3e-3  # Single states near ±1; the errors cancel in the value.


@pytest.mark.slow
def test_a_long_table_of_quantiles():
    p = np.linspace(0, 1, 101)
    values = 30 * (np.sqrt(p) - 1)
    nodes = over_density(lambda z: np.interp(ndtr(z), p, values))
    found = errors(exponential(0.1), rq.Tabulated(p, values), nodes, ORDINARY + NEARLY_FULL)
    assert found[: len(ORDINARY)].max() < 1e-5
    assert found.max() < 1e-4  # Near ±1 a state sees the table's single kinks.


@pytest.mark.slow
def test_merging_keeps_derivatives_in_the_claim_and_the_correlation():
    claim = rq.Loss(rq.Compound(rq.Net(rq.LogNormal(1, 1.2), retention=40), count=5))
    problem = rq.Problem(exponential(0.02), claim, MARKET, 0.3, 1)

    def total(numbers):
        changed = problem.replace(retention=numbers[0], count=numbers[1])
        return log_marginal(changed, numbers[2], 0.0).sum()

    numbers, both = np.array([40, 5, 0.6]), jax.jit(jax.value_and_grad(total))
    steps = np.diag(1e-3 * numbers)
    wanted = [(both(numbers + d)[0] - both(numbers - d)[0]) / (2 * d.sum()) for d in steps]
    assert np.asarray(both(numbers)[1]) == pytest.approx(np.array(wanted), rel=1e-3)
