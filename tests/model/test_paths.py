"""Names that newer fields must not take from a user's own, and flags that a name can reach."""

import jax
import pytest
from reference import problem

import robustq as rq

STOCKS = problem("paper_base").replace(market=rq.MultiAsset(0.02, [0.06], [[0.2]], 1))


class Mine(rq.AbstractDistribution):
    long_only: jax.Array
    dependence: jax.Array
    shape: jax.Array

    def quantile(self, p):
        return p


def test_a_flag_can_be_replaced_by_true_or_false_only():
    assert STOCKS.replace(long_only=True).market.long_only is True
    with pytest.raises(ValueError, match="long_only must be true or false, got 1"):
        STOCKS.replace(long_only=1)
    with pytest.raises(ValueError, match="a flag, not a number"):
        rq.sensitivities(STOCKS, lambda s: s.value, "long_only")


def test_a_users_field_keeps_its_short_name():
    case = STOCKS.replace(claim=Mine(1.0, 2.0, 3.0))
    changed = case.replace(long_only=4, dependence=5, shape=6)
    assert jax.tree.leaves(changed.claim) == [4, 5, 6]
    assert changed.dependence is None and changed.market.long_only is False
    with pytest.raises(ValueError, match="out of range"):
        case.replace(**{"claim.0": 1})
