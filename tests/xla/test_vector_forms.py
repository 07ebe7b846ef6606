"""The forms that please XLA give what NumPy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from robustq._xla import logarithm, ordering
from robustq._xla.fusion import fused


def test_the_logarithm():
    x = np.r_[np.geomspace(1e-307, 1e308, 5001), 1 + np.linspace(-0.5, 0.5, 5001), 1 + 1e-15]
    np.testing.assert_allclose(logarithm.log(jnp.asarray(x)), np.log(x), rtol=5e-16)
    limits = logarithm.log(jnp.array([0, -0.0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(limits, [-np.inf, -np.inf, np.inf, np.nan, np.nan])


def test_expm1():
    x = np.outer([-1, 1], np.r_[0, np.geomspace(1e-300, 700, 5001), np.inf]).ravel()
    np.testing.assert_allclose(logarithm.expm1(jnp.asarray(x)), np.expm1(x), rtol=1e-14)


@pytest.mark.parametrize("sizes", [(9, 5, 7), (30, 50, 1, 40), (200, 300), (100,)])
def test_merging_is_a_stable_sort(sizes):
    random = np.random.default_rng(0)
    unsorted, *others = (random.integers(0, 20, size).astype(float) for size in sizes)
    rising = [np.sort(each) for each in others]
    order, places = jax.jit(ordering.merged_order)(unsorted, rising)
    wanted = np.argsort(np.concatenate([unsorted, *rising]), stable=True)
    np.testing.assert_array_equal(order, wanted)
    np.testing.assert_array_equal(places, np.argsort(wanted)[: unsorted.size])


@pytest.mark.parametrize("positive", [0, 3, 8, 50])
def test_the_largest_values_are_chosen(positive):
    values = np.random.default_rng(0).permutation(
        np.r_[2.0 ** -np.arange(positive), np.zeros(100)][:100]
    )
    indices, used = map(np.asarray, jax.jit(ordering.largest, static_argnums=1)(values, 8))
    assert sorted(indices[used]) == sorted(np.argsort(-values)[: min(positive, 8)])


def test_a_fused_function_may_ignore_an_argument_or_be_given_a_constant():
    """Either made XLA abort the process."""

    def double(x, unread, empty, flag):
        return jax.lax.while_loop(lambda y: (y[0] < 5) | flag, lambda y: 2 * y, x)

    run = jax.jit(lambda x: fused(double, x, x + 1, jnp.zeros(0), jnp.asarray(False)))
    np.testing.assert_array_equal(run(np.array([1.0, 3.0])), [8, 24])
