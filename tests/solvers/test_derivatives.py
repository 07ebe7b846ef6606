"""Implicit derivatives against identities and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import problem

import robustq as rq
from robustq._model.paths import parameters

BASE = problem("paper_alpha_025")


def summary(case):
    solution = rq.solve(case)
    scalars = [solution.value, solution.log_multiplier, solution.certainty_equivalent]
    return jnp.concatenate(
        [jnp.stack(scalars), solution.quantile([0.41, 0.93]), solution.shadow_prices]
    )


# One compilation serves the results and their derivatives.
BOTH = jax.jit(jax.jacrev(lambda case: (summary(case),) * 2, has_aux=True))


def jacobian_of(case):
    return BOTH(case)[0]


def differences(function, point, step):
    """Central differences of fourth order."""
    near, far = (function(point + k * step) - function(point - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


@pytest.mark.parametrize("alpha", [0, 0.25, 1])
def test_the_envelope_identities(alpha):
    case = BASE.replace(alpha=alpha)
    solution, jacobian = rq.solve(case), jacobian_of(case)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jacobian))
    assert jacobian.x[0] == pytest.approx(float(solution.multiplier), rel=1e-8)
    spread = float(solution.best_case - solution.worst_case)
    assert jacobian.alpha[0] == pytest.approx(spread, rel=1e-7)


EVERYTHING = {
    "smooth": BASE,
    "atoms": BASE.replace(claim=rq.Empirical([-30.0, 0.0, 4.0], [0.1, 0.6, 0.3]), x=30),
    "constrained": problem("floor_cap_var"),
    "shortfall": problem("es"),
    "rising floor": BASE.replace(constraints=[rq.Floor(rq.Uniform(1, 9))]),
    "power": BASE.replace(utility=rq.Power(3), claim=rq.TruncatedNormal(0, 2, -3, 4)),
}


@pytest.mark.parametrize("name", EVERYTHING)
def test_every_number_in_a_problem(name):
    case = EVERYTHING[name]
    jacobian, size = parameters(jacobian_of(case)), np.abs(BOTH(case)[1])
    for path, value in parameters(case).items():
        for index in np.ndindex(value.shape):
            entry = ".".join([path, *map(str, index)])
            scale = abs(float(value[index])) or 1
            wanted = differences(
                lambda v, entry=entry: BOTH(case.replace(**{entry: v}))[1],
                float(value[index]),
                3e-4 * scale,
            )
            error = np.abs(jacobian[path][(slice(None), *index)] - wanted)
            assert np.all(error <= 2e-5 * np.abs(wanted) + 1e-6 * size / scale), entry


@pytest.mark.parametrize("name", ["paper_base", "paper_alpha_025"])
def test_second_derivatives(name):
    case = problem(name)
    point = jnp.stack([case.alpha, case.market.theta, case.x])

    def first(numbers):
        jacobian = jacobian_of(_at(case, numbers))
        return jnp.stack([jacobian.alpha, jacobian.market.theta, jacobian.x], axis=1)

    found = _HESSIAN(point, case)
    for i, unit in enumerate(np.eye(3)):
        wanted = differences(lambda t, unit=unit: first(point + t * unit), 0.0, 5e-3 * point[i])
        scale = np.abs(found).max(axis=(1, 2))[:, None]
        assert np.all(np.abs(found[:, :, i] - wanted) <= 1e-4 * np.abs(wanted) + 1e-6 * scale)


def _at(case, numbers):
    return case.replace(alpha=numbers[0], theta=numbers[1], x=numbers[2])


_HESSIAN = jax.jit(jax.hessian(lambda numbers, case: summary(_at(case, numbers))))


@pytest.mark.parametrize("alpha", [0, 1])
def test_second_derivatives_are_finite_at_the_ends(alpha):
    assert np.isfinite(_HESSIAN(jnp.array([alpha, 0.25, 7.66]), BASE)).all()


def test_a_failed_member_leaves_the_others_alone():
    alphas = jnp.array([0.25, 1.5, np.nan, 0.75])
    good = np.array([0, 3])

    def total(theta, alphas):
        solutions = jax.vmap(lambda a: rq.solve(BASE.replace(alpha=a, theta=theta)))(alphas)
        return solutions.value[good].sum(), solutions

    (in_theta, in_alphas), solutions = jax.jit(jax.grad(total, (0, 1), has_aux=True))(0.25, alphas)
    assert list(solutions.status) == [0, rq.Status.INVALID_INPUT, rq.Status.INVALID_INPUT, 0]
    assert np.isnan(solutions.value[1:3]).all()
    assert np.isnan(solutions.quantile(0.5)[1:3]).all()
    alone = [jacobian_of(BASE.replace(alpha=alphas[i])) for i in good]
    assert in_theta == pytest.approx(float(sum(each.market.theta[0] for each in alone)))
    np.testing.assert_allclose(in_alphas, [alone[0].alpha[0], 0, 0, alone[1].alpha[0]])


def test_a_failed_solve_has_no_plausible_derivative():
    infeasible = problem("floor_cap_var").replace(x=0.01)
    assert np.isnan(jacobian_of(infeasible).x).all()


def test_the_multiplier_moves_the_cost_as_the_budget_moves_the_multiplier():
    multiplier = rq.solve(BASE).multiplier
    slope = jax.jit(jax.grad(lambda m: rq.solve_lagrangian(BASE, m).cost))(multiplier)
    assert slope * multiplier * jacobian_of(BASE).x[1] == pytest.approx(1, rel=1e-6)
