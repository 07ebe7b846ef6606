"""Laws from SciPy, from another program's grid, and from a catastrophe model's tables."""

import jax
import numpy as np
import pytest
from reference import P, problem
from scipy import special, stats

import robustq as rq

INF = np.inf
needs_new_interface = pytest.mark.skipif(
    not hasattr(stats, "Binomial"), reason="this SciPy lacks part of the newer interface"
)


def converted(frozen):
    return rq.Loss(frozen).amount


@pytest.mark.parametrize(
    ("frozen", "kind"),
    [
        (stats.gamma(2, 0, 5), rq.Gamma),
        (stats.expon(scale=5), rq.Gamma),
        (stats.lognorm(s=1.2, scale=5), rq.LogNormal),
        (stats.lomax(c=2, scale=5), rq.Lomax),
        (stats.weibull_min(1.5), rq.Weibull),
        (stats.norm(1, 2), rq.TruncatedNormal),
        (stats.uniform(1, 2), rq.Uniform),
        (stats.binom(10, 0.3), rq.Empirical),
        (stats.rv_discrete(values=([0, 1.5, 7], [0.5, 0.3, 0.2])), rq.Empirical),
    ],
)
def test_a_family_with_a_formula_becomes_it(frozen, kind):
    law = converted(frozen)
    assert type(law) is kind
    np.testing.assert_allclose(law.quantile(P), frozen.ppf(P), rtol=1e-11)


@pytest.mark.parametrize(
    ("frozen", "rates"),
    [
        (stats.gamma(2, loc=1), (INF, 1)),
        (stats.pareto(1.5), (INF, 0)),
        (stats.genpareto(0.2), (INF, 0)),
        (stats.t(3), (0, 0)),
        (stats.laplace(scale=4), (0.25, 0.25)),
        (stats.halfnorm(), (INF, INF)),
        (stats.beta(2, 3), (INF, INF)),
    ],
)
def test_any_other_keeps_its_tails(frozen, rates):
    law, p = converted(frozen), np.r_[0, P, 1]
    np.testing.assert_allclose(law.quantile(p), frozen.ppf(p), rtol=1e-4, atol=1e-5)
    far = jax.jit(lambda law: law.prepared().at_score(np.array(12.0)))(law)
    assert far == pytest.approx(frozen.isf(special.ndtr(-12)), rel=5e-3)
    assert law.expected_value() == pytest.approx(frozen.mean(), rel=1e-3, abs=1e-9)
    np.testing.assert_allclose(law.decay_rates, rates, rtol=1e-6)


def test_a_table_ends_where_scipy_loses_its_digits():
    class Blunt(stats.rv_continuous):
        def _cdf(self, x):
            return 1 - (1 + x) ** -3

        def _ppf(self, p):
            return (1 - p) ** (-1 / 3) - 1

    law = converted(Blunt(a=0)())
    assert 7 < law.trusted_scores()[1] < 8.3
    assert (law.ends[1], law.decay_rates[1]) == (INF, 0)


def test_an_unbounded_discrete_law_stays_unbounded():
    frozen = stats.geom(0.2)
    law = converted(frozen)
    np.testing.assert_array_equal(law.quantile(np.r_[P, 1]), frozen.ppf(np.r_[P, 1]))
    assert law.decay_rates[1] == pytest.approx(-np.log(0.8))
    assert rq.Tabulated.from_scipy(frozen).quantile(P).tolist() == frozen.ppf(P).tolist()


@needs_new_interface
def test_the_newer_interface():
    lognormal = stats.make_distribution(stats.lognorm)(s=0.5)
    for variable in (stats.Normal(mu=1, sigma=2), stats.Binomial(n=10, p=0.3), 3 * lognormal):
        np.testing.assert_allclose(converted(variable).quantile(P), variable.icdf(P), rtol=1e-5)
        table = rq.Tabulated.from_scipy(variable)
        np.testing.assert_allclose(table.quantile(P), variable.icdf(P), rtol=1e-4, atol=1e-4)
    assert converted(lognormal).decay_rates[1] == 0


def test_a_scipy_law_can_be_a_claim_and_be_saved(tmp_path):
    saved = problem("paper_base").replace(claim=stats.pareto(2))
    rq.save(saved, tmp_path / "pareto.toml")
    loaded = rq.load(tmp_path / "pareto.toml")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded.claim, saved.claim))
    assert loaded.claim.ends.tolist() == [1, INF]


@pytest.mark.parametrize("frozen", [stats.gamma, stats.gamma(-1), stats.gamma([1, 2])])
def test_a_scipy_law_needs_its_parameters(frozen):
    with pytest.raises(ValueError, match="one valid number for each parameter"):
        rq.Loss(frozen)


def test_the_noise_of_a_transform_does_not_reach_the_exponential_moment():
    size, gamma = 2**14, 0.05
    severity = np.r_[0, np.full(10, 0.1), np.zeros(size - 11)]
    probabilities = np.fft.irfft(np.exp(5 * (np.fft.rfft(severity) - 1)))
    assert probabilities.min() < 0
    law = rq.Empirical.from_grid(np.arange(size), probabilities)
    moment = np.log(np.array(law.weights) @ np.exp(gamma * np.array(law.values)))
    assert moment == pytest.approx(5 * np.mean(np.expm1(gamma * np.arange(1, 11))), rel=1e-8)


def test_a_grid_that_ends_early_is_completed_with_a_warning():
    with pytest.warns(UserWarning, match="fall short of 1 by 0.001"):
        law = rq.Empirical.from_grid([2, 0, 1], [0.099, 0.6, 0.3])
    np.testing.assert_allclose(law.weights, [0.6, 0.3, 0.1])


def test_years_without_a_row_had_no_loss():
    law = rq.Empirical.from_years([5, 1, 2, 4], ["c", "a", "c", "b"], count=6)
    assert (law.values.tolist(), law.weights.tolist()) == ([7, 1, 4, 0], [1, 1, 1, 3])
    assert rq.Empirical.from_years([5, 1, 2], [1, 2, 1], count=2).values.tolist() == [7, 1]
    with pytest.warns(UserWarning, match="years run from 1 to 9870"):
        rq.Empirical.from_years([5, 1], [1, 9870], count=1000)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rq.Empirical.from_grid([0, 1], [0.5, 1]), "sum to 1.5, not 1"),
        (lambda: rq.Empirical.from_grid([0, 1], [1.1, -0.1]), r"probabilities\[1\] is -0.1"),
        (lambda: rq.Empirical.from_grid([0, 1], [1]), "same length, got 2 and 1"),
        (lambda: rq.Empirical.from_years([1, 2], [1, 2], count=1), "2 different years"),
        (lambda: rq.Empirical.from_years([1, 2], [1, 2], count=2.5), "whole number of years"),
        (lambda: rq.Empirical.from_years([1, 2], [1, np.nan], count=5), r"years\[1\] is missing"),
        (lambda: rq.Compound.from_events([1, -2], [1, 1]), r"losses\[1\] must be 0 or more.*Loss"),
        (lambda: rq.Compound.from_events([1, 2], [1, np.nan]), r"rates\[1\] must be a finite"),
        (lambda: rq.Compound.from_events([1, 2], [0, 0]), "rates are all zero"),
        (lambda: rq.Compound.from_events("losses", [1]), "losses must be a list of numbers"),
    ],
)
def test_bad_tables(build, message):
    with pytest.raises(ValueError, match=message):
        build()
