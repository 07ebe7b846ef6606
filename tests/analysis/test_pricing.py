"""The indifference price of a claim, and the stress test of its dependence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import expected, problem
from scipy import integrate, stats
from strategies import merton

import robustq as rq


@pytest.mark.parametrize("name", ["paper_base", "paper_alpha_025"])
def test_reference_prices(name):
    wanted = expected(name)["indifference_price"]
    assert float(rq.indifference_price(problem(name))) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(("x", "amount"), [(500, 3), (500, -3), (500, 0), (0, 0), (2e5, -1e5)])
def test_a_sure_claim_is_discounted_where_the_floor_does_not_bind(x, amount):
    price = rq.indifference_price(problem("paper_base").replace(x=x, low=amount, high=amount))
    assert float(price) == pytest.approx(amount * np.exp(-0.02), rel=1e-9, abs=1e-9)


def test_a_claim_is_priced_where_the_value_is_out_of_range():
    # One exponential and no reward for risk: the price is the discounted certainty equivalent.
    case = problem("paper_base").replace(gammas=[1, 1], theta=0, alpha=0, x=5000, low=-900, high=0)
    assert float(rq.solve(case).value) == 0
    wanted = -(900 - np.log(900)) * np.exp(-0.02)
    assert float(rq.indifference_price(case)) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize("low", [-30, -1e6])
def test_a_liability_can_be_too_large_to_have_a_price(low):
    case = problem("paper_base").replace(low=low)
    with pytest.raises(rq.InfeasibleError, match=r"no indifference price.*can spare, 7\.66"):
        rq.indifference_price(case)
    assert np.isnan(rq.indifference_price(case, throw=False))


def test_a_floor_limits_what_can_be_paid_and_a_cap_what_cash_can_buy():
    case = problem("paper_base").replace(constraints=[rq.Floor(5), rq.Cap(30)])
    price = float(rq.indifference_price(case.replace(low=-3)))
    without = rq.solve(case.replace(high=0, x=7.66 + price))
    assert float(without.value) == pytest.approx(float(rq.solve(case.replace(low=-3)).value), 1e-10)
    with pytest.raises(rq.InfeasibleError, match=f"can spare, {7.66 - 5 * np.exp(-0.02):.6g}"):
        rq.indifference_price(case.replace(low=-12))
    with pytest.raises(rq.InfeasibleError, match="under the cap"):
        rq.indifference_price(case.replace(low=40, high=50))


@pytest.mark.slow
def test_prices_and_derivatives_in_a_batch_are_unharmed_by_a_member_with_no_price():
    def price(theta, alpha, low):
        return rq.indifference_price(
            problem("paper_base").replace(theta=theta, alpha=alpha, low=low)
        )

    def total(theta):
        prices = jax.vmap(price, (None, 0, 0))(theta, alphas, jnp.array([0, 0, 0, -100.0]))
        return prices[:3].sum(), prices

    alphas = jnp.array([0, 0.25, 1, 0.5])
    slope, prices = jax.grad(total, has_aux=True)(0.25)
    assert prices[0] < prices[1] < prices[2]
    assert np.isnan(prices[3])
    assert float(prices[1]) == pytest.approx(expected("paper_base")["indifference_price"], rel=1e-6)
    change = sum(price(0.2501, alpha, 0) - price(0.2499, alpha, 0) for alpha in alphas[:3])
    assert float(slope) == pytest.approx(float(change) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("name", ["paper_base", "paper_alpha_025", "paper_alpha_1"])
def test_the_extreme_couplings_give_the_two_cases_and_the_rest_lie_between(name):
    table = rq.stress_test(problem(name), [0.9, 0.3, -0.6])
    assert table.correlation.tolist() == [1, 0.9, 0.3, 0, -0.6, -1]
    for row, case in [("comonotonic", "worst_case"), ("countermonotonic", "best_case")]:
        found, error = table.loc[row, ["utility", "utility_se"]]
        assert abs(found - expected(name)[case]) < 4 * error < 1e-3 * abs(found)
    assert (np.diff(table.utility) > 0).all()
    alpha = float(problem(name).alpha)
    ends = table[["utility", "naive_utility"]].iloc[[0, -1]]
    robust, naive = [1 - alpha, alpha] @ ends.to_numpy()
    assert robust > naive


def test_copulas_match_quadrature_and_the_standard_errors_are_honest():
    # Far above the floor, one exponential without a claim ends at a level + 2.5 z.
    case = problem("paper_base").replace(gammas=[0.1, 0.1], high=20, x=100)

    def exact(correlation):
        # Weighting by exp(-0.25 z) shifts the claim's score by -0.25 · correlation.
        def term(w):
            return np.exp(-2 * stats.norm.cdf(w)) * stats.norm.pdf(w + 0.25 * correlation)

        return 100 * np.exp(0.02) + 0.25**2 / 0.2 - 10 * np.log(integrate.quad(term, -12, 12)[0])

    tables = [rq.stress_test(case, 0.6, seed=seed) for seed in range(12)]
    wanted = [exact(correlation) for correlation in tables[0].correlation]
    misses = [
        (table.naive_certainty_equivalent - wanted) / table.naive_certainty_equivalent_se
        for table in tables
    ]
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.6


def test_certainty_equivalents_survive_utilities_that_overflow():
    case = problem("paper_base").replace(low=-1e5 - 2, high=-1e5, alpha=0)
    row = rq.stress_test(case).loc["comonotonic"]
    assert row.utility == -np.inf
    miss = row.certainty_equivalent - float(rq.solve(case).certainty_equivalent)
    assert abs(miss) < 4 * row.certainty_equivalent_se < 0.01


def test_ignoring_a_liability_can_ruin_an_investor_who_needs_positive_wealth():
    table = rq.stress_test(merton(value=-8))
    assert np.isfinite(table.certainty_equivalent).all()
    assert (table.naive_utility == -np.inf).all()
    assert (table.gain == np.inf).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlations": [0, 50]}, "from -1 to 1"),
        ({"correlations": "high"}, "finite number"),
        ({"samples": 10}, "samples must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rq.stress_test(problem("paper_base"), **options)
