"""Laws with a formula, alone and nested: quantiles, means, tails and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import P, problem
from scipy import integrate, special, stats

import robustq as rq

INF = np.inf
SCORES = np.linspace(-12, 36, 97)


class Pareto(rq.AbstractDistribution):
    """A user's law."""

    index: float

    def quantile(self, p):
        return (1 - jnp.asarray(p)) ** (-1 / self.index)


@jax.jit
def at_scores(law, z):
    return law.prepared().at_score(z)


def scipy_at_scores(frozen, z):
    return np.where(z < 0, frozen.ppf(special.ndtr(z)), frozen.isf(special.ndtr(-z)))


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        *((rq.Gamma(shape, 5), stats.gamma(shape, scale=5)) for shape in (0.4, 1, 4, 300, 1e5)),
        *((rq.Weibull(shape, 5), stats.weibull_min(shape, scale=5)) for shape in (0.4, 3)),
        (rq.Lomax(1.8, 5), stats.lomax(1.8, scale=5)),
    ],
)
def test_amounts_agree_with_scipy_far_into_the_tails(law, frozen):
    np.testing.assert_allclose(at_scores(law, SCORES), scipy_at_scores(frozen, SCORES), rtol=2e-10)
    p = np.r_[0, P, 1, 2]
    np.testing.assert_allclose(law.quantile(p), frozen.ppf(p), rtol=2e-12)
    assert law.expected_value() == pytest.approx(frozen.mean(), rel=1e-12)


def test_a_gamma_quantile_has_two_derivatives_in_its_shape():
    z, step = np.array([-6, -1, 0.3, 2, 12]), 1e-3

    def slope(shape):
        return jax.jacfwd(lambda shape: at_scores(rq.Gamma(shape, 1), z))(shape)

    first, second = jax.jit(lambda shape: jax.jvp(slope, (shape,), (1.0,)))(2.5)
    low, middle, high = (scipy_at_scores(stats.gamma(2.5 + k * step), z) for k in (-1, 0, 1))
    np.testing.assert_allclose(first, (high - low) / (2 * step), rtol=1e-5)
    np.testing.assert_allclose(second, (high - 2 * middle + low) / step**2, rtol=1e-4)


def test_a_cover_takes_its_layer():
    frozen, p = stats.weibull_min(1.5, scale=20), np.r_[0, P, 1]
    gross = frozen.ppf(p)
    net = rq.Net(rq.Weibull(1.5, 20), retention=25, limit=30, share=0.8)
    np.testing.assert_allclose(net.quantile(p), 0.8 * (gross - np.clip(gross - 25, 0, 30)))
    kinks = jax.jit(lambda law: law.prepared().breaks())(net)
    np.testing.assert_allclose(kinks, stats.norm.ppf(frozen.cdf([25, 55])))
    taken = integrate.quad(frozen.sf, 25, 55)[0]
    assert net.expected_value() == pytest.approx(0.8 * (frozen.mean() - taken), rel=1e-10)
    assert rq.Net(rq.Weibull(1.5, 20), retention=25).quantile(p)[-1] == 25
    assert rq.Net(rq.Weibull(1.5, 20), share=0).quantile(p)[-1] == 0


def test_nested_laws_take_the_right_side_of_each_break():
    table = rq.Tabulated([0, 0.3, 0.3, 0.8, 0.8, 1], [0, 1, 2, 4, 6, 9])
    law = rq.Loss(rq.Net(rq.Net(table, retention=3, limit=4), retention=0.5, limit=1))

    @jax.jit
    def both_sides(law):
        prepared = law.prepared()
        breaks = jnp.clip(prepared.breaks(), -8, 8)
        pieces = jnp.arange(breaks.size)
        sides = [prepared.at_score(breaks, pieces + side) for side in (0, 1)]
        return breaks, sides, [prepared.at_score(breaks + nudge) for nudge in (-1e-9, 1e-9)]

    breaks, sides, nearby = map(np.array, both_sides(law))
    assert np.all(np.diff(breaks) >= 0)
    for score in breaks:
        at = np.flatnonzero(np.abs(breaks - score) < 1e-12)
        assert sides[0][at[0]] == pytest.approx(nearby[0][at[0]], abs=1e-7)
        assert sides[1][at[-1]] == pytest.approx(nearby[1][at[-1]], abs=1e-7)


@pytest.mark.parametrize("weights", [None, [1, 2, 0, 3, 4]])
def test_the_loss_of_a_sample_is_the_negated_sample(weights):
    values, p = np.array([3.0, 1, 9, 4, 2]), np.arange(11) / 10
    loss = -rq.Empirical(values, weights)
    assert isinstance(loss, rq.Loss)
    np.testing.assert_array_equal(loss.quantile(p), rq.Empirical(-values, weights).quantile(p))


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (rq.Constant(3), 3),
        (rq.Uniform(1, 2), 1.5),
        (rq.TruncatedNormal(0, 1, 0, INF), np.sqrt(2 / np.pi)),
        (rq.Empirical([1, 2, 9], [1, 1, 0]), 1.5),
        (rq.Tabulated([0.2, 0.6], [1, 2]), 1.6),
        (rq.Loss(rq.Lomax(1, 1)), -INF),
        (rq.Net(rq.Lomax(0.5, 1), retention=3), 2),
        (rq.Net(rq.Lomax(0.5, 1), retention=3, limit=5), INF),
        (rq.Net(rq.Lomax(1.1, 1), share=0.5), 5),
        (rq.Compound(rq.Lomax(0.5, 1), count=2), INF),
        (rq.Compound(rq.Lomax(0.5, 1), count=0), 0),
        (Pareto(3.0), 1.5),
        (Pareto(1.2), 6),
        (Pareto(1.0), INF),
    ],
)
def test_means(law, mean):
    assert law.expected_value() == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    ("law", "rates"),
    [
        (rq.Uniform(0, 1), (INF, INF)),
        (rq.LogNormal(0, 0), (INF, INF)),
        (-rq.LogNormal(0, 1), (0, INF)),
        (rq.Lomax(9, 1), (INF, 0)),
        (rq.Weibull(0.99, 4), (INF, 0)),
        (rq.Weibull(1, 4), (INF, 0.25)),
        (rq.Weibull(1.01, 4), (INF, INF)),
        (-rq.Net(rq.Gamma(2, 4), retention=1, limit=9, share=0.5), (0.5, INF)),
        (rq.Net(rq.Lomax(2, 4), retention=1e9), (INF, INF)),
        (rq.Net(rq.Lomax(2, 4), retention=1, limit=1e9), (INF, 0)),
        (Pareto(2.0), (INF, INF)),
    ],
)
def test_tail_decay_rates(law, rates):
    assert tuple(map(float, law.tail_decay_rates())) == rates


def test_a_users_field_may_have_the_name_of_a_method():
    class Symmetric(rq.AbstractDistribution):
        expected_value: float
        width: float

        def quantile(self, p):
            return self.expected_value + self.width * (jnp.asarray(p) - 0.5)

    assert Symmetric(3.0, 2.0).quantile(1.0) == 4
    with pytest.raises(TypeError, match="expected_value"):
        Symmetric(width=2.0)


def test_a_law_that_knows_only_p_is_trusted_only_while_p_is_below_one():
    trusted = jax.jit(lambda law: law.prepared().trusted_scores())
    assert trusted(rq.Loss(Pareto(2.0))) == pytest.approx((-8.04, INF), abs=0.01)
    assert trusted(rq.Net(Pareto(2.0), retention=10)) == (-INF, INF)
    assert trusted(rq.Net(Pareto(2.0), retention=1e12)) == pytest.approx((-INF, 8.04), abs=0.01)
    assert rq.Loss(Pareto(2.0)).quantile(0) == -INF


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rq.Gamma(0, 1), "shape must be a finite number above 0"),
        (lambda: rq.Loss([1, 2]), "amount must be a distribution"),
        (lambda: rq.Net(rq.Uniform(-1, 1)), r"gross must be the law of an amount.*Loss"),
        (lambda: rq.Net(rq.Uniform(0, 1), retention=-1), "retention must be a number, 0 or more"),
        (lambda: rq.Net(rq.Uniform(0, 1), share=80), "share must be a number from 0 to 1"),
        (lambda: rq.Compound(-rq.Uniform(0, 1), 2), r"severity must be the law of an amount.*Loss"),
        (lambda: rq.Compound(rq.Uniform(0, 1), -2), "count must be a number from 0"),
        (lambda: rq.Compound(rq.Uniform(0, 1), 2, -1), "dispersion must be"),
        (
            lambda: problem("paper_base").replace(claim=rq.Net(rq.Uniform(0, 1)), low=-1),
            "gross must be the law of an amount",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_nested_laws_are_saved_and_named(suffix, tmp_path):
    claim = -rq.Net(rq.Compound(rq.Net(rq.Gamma(2, 3), 5), count=4), retention=40)
    saved = problem("paper_base").replace(claim=claim, shape=7, count=9)
    rq.save(saved, tmp_path / f"year.{suffix}")
    year = rq.load(tmp_path / f"year.{suffix}").claim.amount.gross
    assert (year.count, year.severity.gross.shape, year.severity.limit) == (9, 7, INF)
