import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from reference import P, expected, problem

import robustq as rq
from robustq._analysis import sensitivities as module


def results(solution, p=P):
    return {
        "value": solution.value,
        "multiplier": solution.multiplier,
        "quantile": solution.quantile(p),
    }


@pytest.mark.parametrize("case", ["paper_base", "paper_alpha_025"])
def test_derivatives_are_the_reference_ones(case):
    found = rq.sensitivities(problem(case), results)
    assert list(found) == ["alpha", "theta", "x"]
    for name, wanted in expected(case)["derivatives"].items():
        for result, value in wanted.items():
            # The references are differences, good to about 2e-5.
            np.testing.assert_allclose(found[name][result], value, atol=5e-5 * np.abs(value).max())


def test_new_values_and_a_new_function_compile_nothing():
    rq.sensitivities(problem("paper_base"), results)
    moved = problem("paper_base").replace(alpha=0.6)
    with compilations() as seen:
        near = rq.sensitivities(moved, lambda s: results(s, P))
        far = rq.sensitivities(moved, lambda s: results(s, P[::-1]))
    assert seen == []
    np.testing.assert_array_equal(np.array(near["x"]["quantile"])[::-1], far["x"]["quantile"])


def test_one_output_of_many_parameters_goes_in_reverse_and_matches_differences(monkeypatch):
    monkeypatch.setattr(module, "_forward", None)
    base = problem("paper_alpha_025")
    found = rq.sensitivities(
        base, lambda s: s.certainty_equivalent, ["gammas", "weights.1", "high"]
    )
    assert found["gammas"].shape == (2,)
    for name, value, slope in [
        ("gammas.0", 0.0008, found["gammas"][0]),
        ("gammas.1", 0.08, found["gammas"][1]),
        ("weights.1", 3600, found["weights.1"]),
        ("high", 20, found["high"]),
    ]:
        up, down = (
            float(rq.solve(base.replace(**{name: value * factor})).certainty_equivalent)
            for factor in (1.0001, 0.9999)
        )
        assert slope == pytest.approx((up - down) / (0.0002 * value), rel=1e-5)


@pytest.mark.parametrize("rows", [1, 5])
def test_both_modes_put_the_parameter_shape_last(rows):
    matrix = np.arange(2.0 * rows).reshape(rows, 2)
    found, _ = module.differentiate(
        lambda q: ((jnp.dot(matrix, q.utility.gammas) * q.x, q.x), None),
        problem("paper_base"),
        ("gammas", "x"),
    )
    np.testing.assert_allclose(found["gammas"][0], 7.66 * matrix)
    np.testing.assert_allclose(found["x"][0], matrix @ [0.010, 0.012])
    assert (found["gammas"][1].tolist(), found["x"][1]) == ([0, 0], 1)


def test_a_failed_solve_raises():
    invalid = jax.tree.map(lambda leaf: -leaf, problem("paper_base"))
    with pytest.raises(ValueError):
        rq.sensitivities(invalid, results)


@pytest.mark.parametrize(
    ("of", "wrt", "message"),
    [
        ("value", "x", "must be a function"),
        (results, [], "wrt is empty"),
        (results, ["thetta"], "did you mean 'theta'"),
        (results, ["gammas", "gammas.0"], "same parameter"),
        (results, ["claim"], "whole part"),
        (lambda s: s.status, ("alpha", "theta", "x"), "real numbers"),
    ],
)
def test_bad_input_is_named(of, wrt, message):
    with pytest.raises(ValueError, match=message):
        rq.sensitivities(problem("paper_base"), of, wrt)
