"""Padded samples: few lengths, and the same law."""

import jax
import numpy as np
import pytest

import robustq as rq
from robustq._model.distributions.padding import padded, padded_length

RANDOM = np.random.default_rng(0)


def sample(length, weighted=False):
    return rq.Empirical(RANDOM.normal(size=length), RANDOM.random(length) if weighted else None)


@jax.jit
def views(law):
    z = np.linspace(-4, 4, 200)
    steps = law.prepared()
    p = np.r_[0, np.arange(1, 20) / 20, 1]
    return law.quantile(p), law.expected_value(), steps.at_score(z), steps.score_of(z / 2)


@pytest.mark.parametrize(
    ("length", "weighted"), [(17, False), (18, False), (19, False), (20, False), (18, True)]
)
def test_a_padded_sample_has_the_same_law(length, weighted):
    law = sample(length, weighted)
    for got, wanted in zip(views(padded(law)), views(law), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("length", [21, 22, 23, 24])
def test_padded_breaks_mirror_themselves(length):
    steps = jax.jit(lambda law: law.prepared())(padded(sample(length)))
    assert steps.has_symmetric_breaks()
    np.testing.assert_array_equal(steps.scores, -np.asarray(steps.scores)[::-1])


def test_lengths_are_few_and_waste_little():
    assert padded_length(700, False) == padded_length(713, False)
    lengths = np.arange(1, 30_000)
    for breaks_per_atom in (1, 2):
        sizes = np.array([padded_length(int(n), breaks_per_atom == 2) for n in lengths])
        assert np.all((sizes >= lengths) & (sizes <= 1.25 * lengths))
        assert len(set(sizes)) < 90
        for limit in (128, 20_000):
            within = breaks_per_atom * (lengths - 1) <= limit - 4
            assert np.all(breaks_per_atom * (sizes[within] - 1) <= limit - 4)


def test_traced_samples_are_padded_alike_and_have_derivatives():
    law = sample(18, weighted=True)
    assert jax.tree.all(jax.tree.map(np.array_equal, jax.jit(padded)(law), padded(law)))
    slopes = jax.jit(jax.grad(lambda law: padded(law).expected_value()))(law)
    np.testing.assert_allclose(slopes.values, law.weights / law.weights.sum())


def test_a_subclass_is_left_alone():
    class Mine(rq.Empirical):
        pass

    assert type(padded([Mine(np.arange(30.0))])[0]) is Mine
