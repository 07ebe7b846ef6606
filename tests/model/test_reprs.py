"""Objects show their values: briefly, in batches, after failures, when traced, and at no cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations, traces
from reference import problem

import robustq as rq

BASE = problem("paper_base").replace(sigma=0.2)


def shown(thing):
    with compilations() as compiled, traces() as traced:
        text = repr(thing)
    assert compiled == traced == [] and "f64" not in text and text == str(thing)
    return text


def test_a_problem_reads_as_the_call_that_makes_it():
    limits = [rq.Leverage(2), rq.ValueAtRisk(0.005, 0, total=True)]
    case = BASE.replace(constraints=limits, dependence=rq.Correlation(0.4, 0))
    rebuilt = eval(shown(case), {name: getattr(rq, name) for name in rq.__all__})
    assert rq.to_dict(rebuilt) == rq.to_dict(case)
    assert shown(BASE.market) == "BlackScholes(r=0.02, theta=0.25, T=1, sigma=0.2)"
    assert "constraints" not in shown(BASE) and "dependence" not in shown(BASE)


def test_a_long_sample_shows_its_size_and_defaults_are_left_out():
    law = rq.Net(rq.Empirical(np.arange(2167) + 0.5), retention=50)
    assert (
        shown(law) == "Net(gross=Empirical(values=[0.5, 1.5, 2.5, ... 2,167 values]), retention=50)"
    )


def test_a_users_class_shows_any_field_and_may_keep_its_own_repr():
    class Mine(rq.AbstractDistribution):
        mean: float
        name: str = "fires"

        def quantile(self, p):
            return self.mean * p

    class Named(Mine):
        def __repr__(self):
            return "my law"

    assert "claim=Mine(mean=3, name='storms')" in shown(BASE.replace(claim=Mine(3.0, "storms")))
    assert "claim=my law" in shown(BASE.replace(claim=Named(3.0)))


def test_a_solution_and_its_strategy():
    solution = rq.solve(BASE)
    assert f"certainty_equivalent={solution.certainty_equivalent:.6g}" in shown(solution)
    strategy = rq.replicate(solution)
    stock, bond = strategy.holdings(0, 1)[0], strategy.bond(0, 1)
    assert shown(strategy) == f"Strategy(wealth_today=7.66, stocks=[{stock:.6g}], bond={bond:.6g})"


def test_a_failure_says_so():
    failed = rq.solve(problem("var").replace(x=1, sigma=0.2), throw=False)
    assert "INFEASIBLE" in shown(failed) and "nan" not in shown(failed)
    assert "INFEASIBLE" in shown(rq.replicate(failed))


def test_a_batch_shows_each_member_and_counts_its_failures():
    batch = jax.vmap(lambda x: rq.solve(BASE.replace(x=x)))(jnp.array([7.66, -1.0, 9.0]))
    assert "solved=2 of 3" in shown(batch) and "cost=[7.66, nan, 9]" in shown(batch)
    assert "x=[7.66, -1, 9]" in shown(batch.problem)
    one = rq.replicate(rq.solve(BASE))
    for size, part in [(2, "wealth_today=[7.66, 7.66]"), (500, "... 500 values]")]:
        strategies = jax.tree.map(lambda leaf: np.stack([leaf] * size), one)  # noqa: B023
        assert part in shown(strategies) and len(shown(strategies)) < 700


@pytest.mark.parametrize("make", [lambda s: s.problem, lambda s: s, rq.replicate])
def test_traced_objects_and_their_shapes_still_print(make):
    thing, texts = make(rq.solve(BASE)), []
    shapes = jax.eval_shape(lambda traced: texts.append(repr(traced)) or traced, thing)
    assert "<traced>" in texts[0]
    assert "ShapeDtypeStruct" in repr(shapes) and repr(jax.tree.map(lambda _: None, thing))


def test_a_fit_shows_its_estimates_with_their_errors():
    theta, error, rest = np.array(0.25), np.array(0.01234), [np.zeros(50)] * 4
    fit = rq.Fit({"theta": theta}, {"theta": error}, (), np.array(1e-4), True, *rest, BASE)
    assert shown(fit) == "Fit(theta=0.25 ± 0.012, loss=0.0001, converged=True)"
