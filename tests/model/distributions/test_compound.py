"""Compound laws against exact series, closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import robustq as rq
from robustq._model.distributions import integration

SCORES = np.array([-12, -6, -2.5, -0.3, 0.7, 2.5, 4.5, 8, 12, 16])


@jax.jit
def tabulated(law):
    return law.prepared()


@jax.jit
def log_moment(table, gamma):
    """log E exp(gamma S), by a quadrature of the table."""
    values, masses = integration.nodes(table, jnp.linspace(-20, 20, 161, dtype=gamma.dtype), 4)
    shift = jax.lax.stop_gradient(jnp.max(gamma * values + jnp.log(masses)))
    return shift + jnp.log(jnp.sum(masses * jnp.exp(gamma * values - shift)))


@jax.jit
def at_scores(table, z):
    return table.at_score(z)


def exact_log_moment(excess, count, dispersion):
    return -np.log1p(-dispersion * count * excess) / dispersion if dispersion else count * excess


def series_quantile(shape, count, dispersion, z):
    """The sum of n gamma amounts is gamma, so the law is a mixture over n."""
    number = stats.poisson(count)
    if dispersion:
        number = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * count))
    reach = 25 * number.std()
    n = np.arange(max(int(count - reach), 1), count + reach + 300 + 300 * dispersion * count)
    weights, chance = number.pmf(n), special.ndtr(-abs(z))

    def rising(x):
        if z > 0:
            return chance - weights @ special.gammaincc(shape * n, x)
        return number.pmf(0) + weights @ special.gammainc(shape * n, x) - chance

    return 0 if rising(0) >= 0 else optimize.brentq(rising, 0, 2 * shape * n[-1], rtol=1e-10)


@pytest.mark.parametrize(
    ("shape", "count", "dispersion"),
    [
        (2, 0.01, 0),
        (2, 1, 0),
        (0.3, 10, 0),
        (2, 300, 0),
        (2, 1e5, 0),
        (2, 1.5, 0.3),
        (2, 200, 0.05),
    ],
)
def test_both_tails_agree_with_the_exact_series(shape, count, dispersion):
    table = tabulated(rq.Compound(rq.Gamma(shape, 1), count, dispersion))
    wanted = np.array([series_quantile(shape, count, dispersion, z) for z in SCORES])
    deviation = np.sqrt(count * shape * (shape + 1) + dispersion * (count * shape) ** 2)
    scale = np.maximum(deviation, np.abs(wanted - count * shape))
    np.testing.assert_allclose((at_scores(table, SCORES) - wanted) / scale, 0, atol=2e-5)
    assert table.trusted[1] >= 12


@pytest.mark.parametrize(
    ("count", "dispersion"), [(1e-6, 0), (0.01, 0), (10, 0), (1e5, 0), (1e7, 0), (10, 2), (1e3, 2)]
)
def test_exponential_moments_and_the_rate_at_which_they_end(count, dispersion):
    table = tabulated(rq.Compound(rq.Gamma(2, 1), count, dispersion))
    rate = 1 - (1 + 1 / (dispersion * count)) ** -0.5 if dispersion else 1
    assert table.decay_rates[1] == pytest.approx(rate, rel=1e-8)
    gamma = min(rate / 2, 6 / np.sqrt(6 * count))
    wanted = exact_log_moment((1 - gamma) ** -2 - 1, count, dispersion)
    assert log_moment(table, np.float64(gamma)) == pytest.approx(wanted, rel=1e-5)


def test_the_figures_of_actuars_and_gemacts_examples():
    year = rq.Compound(rq.Gamma(2, 1), count=10)
    np.testing.assert_allclose(
        year.quantile([0.9, 0.95, 0.99]), [30.296, 33.794, 40.812], atol=6e-4
    )
    kept = rq.Compound(rq.Net(rq.Gamma(5, 1), retention=2, limit=50), count=4)
    assert kept.expected_value() == pytest.approx(7.91005, abs=5e-6)


def test_the_atom_at_zero_and_the_ends():
    none = np.exp(-0.7)
    ends = rq.Compound(rq.Gamma(2, 1), 0.7).quantile([0, none - 1e-9, 1])
    assert ends.tolist() == [0, 0, np.inf]
    assert rq.Compound(rq.Gamma(2, 1), 0.7).quantile([0, none + 1e-3, 1])[1] > 0.05
    assert rq.Compound(rq.Gamma(2, 1), 0).quantile([0, 0.999, 1]).tolist() == [0, 0, 0]


@pytest.mark.parametrize("count", [0.01, 3, 1000])
def test_constant_amounts_give_poissons_own_law(count):
    p = np.r_[1e-30, np.linspace(0.003, 0.997, 200), 1 - 1e-13]
    law = rq.Compound(rq.Empirical([2.5, 2.5, 2.5], [1, 1, 1]), count)
    np.testing.assert_allclose(law.quantile(p), 2.5 * stats.poisson.ppf(p, count), rtol=1e-12)


@pytest.mark.parametrize("losses", [[1, 2, 5], [40.5, 75.25, 90], [1, np.pi, np.sqrt(5000)]])
def test_few_events_give_exact_atoms(losses):
    rates, n = np.array([1.2, 0.6, 0.02]), np.arange(25)
    p = np.r_[1e-30, np.linspace(0.003, 0.997, 200), 0.9999]
    totals = sum(np.ix_(*(n * float(loss) for loss in losses))).ravel()
    masses = np.einsum("i,j,k", *(stats.poisson.pmf(n, rate) for rate in rates)).ravel()
    order = totals.argsort()
    wanted = totals[order][np.searchsorted(masses[order].cumsum(), p)]
    np.testing.assert_allclose(
        rq.Compound.from_events(losses, rates).quantile(p), wanted, atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [0.01, 5, 197, 1e5])
def test_a_large_sample_under_a_cover(count):
    losses = 1 + stats.lomax(1.3).rvs(2000, random_state=0)
    kept = np.minimum(losses, 50)
    gamma = min(0.05, 5 / np.sqrt(count * np.mean(kept**2)))
    table = tabulated(rq.Compound(rq.Net(rq.Empirical(losses), retention=50), count))
    wanted = count * np.mean(np.expm1(gamma * kept))
    assert log_moment(table, np.float64(gamma)) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.7, 1.8, 4])
def test_a_heavy_tail_agrees_with_a_conditional_simulation(shape):
    table = tabulated(rq.Compound(rq.Lomax(shape, 1), count=3))
    z = np.array([1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 8, 9.5, 11, 12])
    # Asmussen and Kroese: given all amounts but the greatest, its tail is known.
    random, frozen = np.random.default_rng(0), stats.lomax(shape)
    present = np.arange(20) < random.poisson(3, (100_000, 1))
    others = frozen.rvs(present.shape, random_state=random) * present
    needed = np.maximum(others.max(axis=1), np.array(at_scores(table, z))[:, None] - others.sum(1))
    np.testing.assert_allclose(3 * frozen.sf(needed).mean(axis=1), special.ndtr(-z), rtol=0.02)
    assert (table.trusted[1], table.decay_rates[1]) == (20, 0)


@pytest.mark.slow
def test_a_stop_loss_on_a_sum_of_sums():
    storms = rq.Compound(rq.Compound(rq.Constant(1), count=3), count=2)
    n = np.arange(60)
    masses = stats.poisson.pmf(n[:, None], 3 * n) @ stats.poisson.pmf(n, 2)
    law = rq.Net(storms, retention=9)
    table, mean = jax.jit(lambda law: (law.prepared(), law.prepared().expected_value()))(law)
    assert mean == pytest.approx(masses @ np.minimum(n, 9), rel=1e-8)
    wanted = np.minimum(np.searchsorted(masses.cumsum(), special.ndtr(SCORES)), 9)
    np.testing.assert_allclose(at_scores(table, SCORES), wanted, atol=1e-9)
    assert table.trusted_scores() == (-np.inf, np.inf)
    assert table.ends_of_support() == (0, 9)


def storms(count, dispersion, retention, sigma):
    return rq.Compound(rq.Net(rq.LogNormal(1, sigma), retention), count, dispersion)


@jax.jit
def storms_gradient(parameters, gamma):
    return jax.grad(lambda x: log_moment(storms(*x).prepared(), gamma))(parameters)


@pytest.mark.parametrize("parameters", [(1.5, 0.3, 40, 1.2), (0.01, 0, 40, 1.2), (500, 0, 9, 0.5)])
def test_derivatives_agree_with_the_closed_form(parameters):
    gamma, x = 0.02, np.array(parameters, float)

    def exact(count, dispersion, retention, sigma):
        tail = stats.lognorm(sigma, scale=np.e).sf
        excess = integrate.quad(lambda y: gamma * np.exp(gamma * y) * tail(y), 0, retention)[0]
        return exact_log_moment(excess, count, dispersion)

    steps = np.diag(1e-5 * np.maximum(x, 0.01))
    wanted = [(exact(*(x + step)) - exact(*(x - step))) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(storms_gradient(x, np.float64(gamma)), wanted, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("count", [0.5, 30, 3000])
def test_derivatives_in_a_table_of_events(count):
    gamma, values, weights = 0.004, np.array([1, np.pi, 8]), np.array([0.5, 0.3, 0.2])
    law = rq.Compound(rq.Empirical(values, weights), count)
    slopes = events_gradient(law, np.float64(gamma))
    growth = np.exp(gamma * values)
    assert slopes.count == pytest.approx(weights @ growth - 1, rel=1e-3)
    np.testing.assert_allclose(slopes.severity.values, count * gamma * weights * growth, rtol=1e-3)
    wanted = count * (growth - weights @ growth)
    np.testing.assert_allclose(slopes.severity.weights, wanted, rtol=1e-3)


@jax.jit
def events_gradient(law, gamma):
    return jax.grad(lambda law: log_moment(law.prepared(), gamma))(law)


@pytest.mark.slow
def test_a_derivative_that_the_table_cannot_know_is_nan():
    gamma = np.float64(0.01)
    slopes = events_gradient(rq.Compound(rq.Empirical([1, 2, 8], [1, 0, 1]), 2), gamma)
    assert np.isnan(slopes.severity.weights).tolist() == [False, True, False]
    assert np.isnan(
        events_gradient(rq.Compound(rq.Empirical([1, 2, 8], [1, 1, 1]), 0), gamma).count
    )


@pytest.mark.slow
def test_second_derivatives_under_vmap():
    def moment(count):
        return log_moment(rq.Compound(rq.Gamma(2, 1), count, 0.1).prepared(), jnp.float64(0.05))

    counts, excess = np.array([2.0, 20]), 0.95**-2 - 1
    wanted = 0.1 * (excess / (1 - 0.1 * counts * excess)) ** 2
    # Two bands' densities differ by 1e-3 where they meet, which shows in so small a curvature.
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(moment)))(counts), wanted, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("count", [0.01, 10, 1e5])
def test_single_precision(count):
    single = np.float32
    table = tabulated(rq.Compound(rq.Gamma(single(2), single(1)), single(count), single(0)))
    z = np.array([-4, -1, 0.5, 2.5, 4, 6], single)
    got, wanted = at_scores(table, z), [series_quantile(2, count, 0, float(each)) for each in z]
    assert got.dtype == single
    assert table.trusted[1] >= 6
    np.testing.assert_allclose(got, wanted, rtol=1e-3)


def solved_in_cash(claim, gamma):
    """The status and the exponential premium: with no reward for risk a pessimist holds cash."""
    market = rq.BlackScholes(r=0, theta=0, T=1)
    problem = rq.Problem(rq.WeightedExponential([1], [gamma]), claim, market, alpha=0, x=10)
    solution = rq.solve(problem, throw=False)
    return rq.Status(int(solution.status)), 10 - float(solution.certainty_equivalent)


@pytest.mark.slow
def test_a_solve_gives_the_premium_or_refuses():
    def year(count, each=np.inf, total=np.inf, sigma=1.2):
        return -rq.Net(rq.Compound(rq.Net(rq.LogNormal(1, sigma), each), count), total)

    frozen = stats.lognorm(1.2, scale=np.e)
    for count, gamma in [(0.01, 0.2), (10, 0.05), (1e5, 0.003)]:
        excess = integrate.quad(lambda y, g=gamma: np.exp(g * y) * frozen.sf(y), 0, 40)[0]
        status, premium = solved_in_cash(year(count, each=40), gamma)
        assert (status, premium) == (rq.Status.SUCCESS, pytest.approx(count * excess, rel=1e-5))

    # A stop-loss on a heavy tail, against Panjer's recursion.
    step, size = 0.02, 5000
    severity = np.diff(frozen.cdf(step * (np.arange(size + 1) - 0.5)))
    masses = np.r_[np.exp(3 * (severity[0] - 1)), np.zeros(size - 1)]
    for k in range(1, size):
        masses[k] = 3 / k * (np.arange(1, k + 1) * severity[1 : k + 1]) @ masses[k - 1 :: -1]
    moment = masses @ np.exp(0.05 * step * np.arange(size)) + (1 - masses.sum()) * np.exp(5)
    premium = solved_in_cash(year(3, total=100), 0.05)[1]
    assert premium == pytest.approx(np.log(moment) / 0.05, rel=1e-5)

    assert solved_in_cash(year(3), 1e-9)[0] == rq.Status.HEAVY_TAILS
    assert solved_in_cash(year(1e5, each=40), 0.01)[0] == rq.Status.HEAVY_TAILS  # Near z = 30.
    assert solved_in_cash(year(1e5, each=40, total=1e6), 0.01)[0] == rq.Status.HEAVY_TAILS
