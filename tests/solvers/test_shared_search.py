"""Every question about one structure of problem runs the same compiled search."""

import jax
import numpy as np
import pytest
from compilations import traces
from reference import problem

import robustq as rq

BASE = problem("paper_base")
P = np.array([0.3, 0.6, 0.9])
ALPHAS = np.linspace(0, 1, 150)  # More than a block, and not a whole number of them.


def value(alpha):
    return rq.solve(BASE.replace(alpha=alpha)).value


def price(alpha):
    return rq.indifference_price(BASE.replace(alpha=alpha))


def fitted():
    observed = rq.solve(BASE).quantile(P)
    start = BASE.replace(alpha=0.5)
    return rq.calibrate(start, lambda s: s.quantile(P), observed, ["alpha"], starts=1)


QUESTIONS = {
    "grad": lambda: jax.grad(value)(0.3),
    "hessian": lambda: jax.hessian(value)(0.3),
    "vmap": lambda: jax.vmap(value)(ALPHAS),
    "vmap of grad": lambda: jax.vmap(jax.grad(value))(P),
    "sensitivities": lambda: rq.sensitivities(BASE, lambda s: s.quantile(P)),
    "sweep": lambda: rq.sweep(BASE, {"gammas.1": [0.01, 0.02]}, p=P, derivatives="x"),
    "price": lambda: jax.grad(price)(0.3),
    "calibrate": fitted,
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_search_is_not_traced_again(name, monkeypatch):
    rq.solve(BASE)
    # Nothing may come from the disk, where a second search would pass unnoticed.
    monkeypatch.setenv("ROBUSTQ_CACHE_DIR", "off")
    monkeypatch.setattr(rq.ProjectedGradient, "search", None)
    with traces() as traced:
        QUESTIONS[name]()
    assert not {"search", "_search_and_finish"} & set(traced)


def test_a_member_of_a_batch_is_exactly_the_single_solve():
    batch = jax.vmap(lambda alpha: rq.solve(BASE.replace(alpha=alpha)))(ALPHAS)
    swept = rq.sweep(BASE, {"alpha": ALPHAS})["value"].values
    np.testing.assert_array_equal(swept, batch.value)
    quantiles = np.asarray(batch.quantile(P))
    for index in (0, 70, 149):
        single = rq.solve(BASE.replace(alpha=ALPHAS[index]))
        assert single.value == swept[index]
        np.testing.assert_allclose(quantiles[index], single.quantile(P), rtol=1e-12)


def test_a_batch_may_lie_along_any_axis():
    gammas = np.array([[0.01, 0.02, 0.03], [0.04, 0.05, 0.06]])
    values = jax.vmap(lambda pair: rq.solve(BASE.replace(gammas=pair)).value, 1)(gammas)
    assert values.tolist() == [rq.solve(BASE.replace(gammas=pair)).value for pair in gammas.T]


def test_the_price_has_second_derivatives_without_jit():
    slope, step = jax.grad(lambda x: rq.indifference_price(BASE.replace(x=x))), 1e-3
    difference = (slope(7.66 + step) - slope(7.66 - step)) / (2 * step)
    assert float(jax.grad(slope)(7.66)) == pytest.approx(float(difference), rel=1e-4)


def test_any_number_of_points_of_any_kind_share_a_program():
    solution = rq.solve(BASE)
    many = np.asarray(solution.quantile(np.linspace(0, 1, 201)))
    solution.quantile(0.5)
    with traces() as traced:
        assert solution.payoff([[1.0], [0.8]]).shape == (2, 1)
        assert solution.quantile([]).shape == (0,)
        np.testing.assert_allclose(solution.quantile(np.linspace(0, 1, 101)), many[::2], rtol=1e-12)
        assert solution.success and "value" in repr(solution)
    assert not traced


def sample(size):
    return np.random.default_rng(size).uniform(0, 2, size)


def test_samples_of_similar_length_share_all_code_and_the_problem_stays_the_users():
    def ask(size):
        case = BASE.replace(claim=rq.Empirical(sample(size)))
        solution = rq.solve(case)
        assert solution.problem.claim is case.claim
        swept = rq.sweep(case, {"alpha": [0.25]}, p=P).isel(alpha=0)
        assert swept["value"] == solution.value
        np.testing.assert_allclose(swept["wealth"], solution.quantile(P), rtol=1e-12)
        return jax.grad(lambda alpha: rq.solve(case.replace(alpha=alpha)).value)(0.25)

    ask(41)
    with traces() as traced:
        ask(46)
    assert not {"search", "_differentiable", "_at_points", "_finished"} & set(traced)


def test_an_entry_of_a_padded_sample_can_be_swept_and_differentiated():
    case = BASE.replace(claim=rq.Empirical(sample(41)))
    swept = rq.sweep(case, {"values.3": [0.4999, 0.5, 0.5001]}, derivatives="values.3")
    values = swept["value"].values
    assert values[1] == pytest.approx(
        float(rq.solve(case.replace(**{"values.3": 0.5})).value), 1e-12
    )
    slope = swept["d_value_d_values.3"].values[1]
    assert slope == pytest.approx((values[2] - values[0]) / 2e-4, rel=1e-5)
