"""Programs that were written for the first release, and extend its classes, still work."""

import equinox as eqx
import jax.numpy as jnp
import pytest
from reference import problem

import robustq as rq

BASE = problem("paper_base")


class NamedFloor(rq.Floor):
    """A field with no default follows the parent's, and has the name of an option added since."""

    total: float


class HalfFloor(rq.Floor):
    def restriction(self):
        return rq.Floor(self.wealth / 2).restriction()


class Guarantee(rq.Floor):
    def __init__(self, percent, x):
        self.wealth = percent / 100 * x


@pytest.mark.parametrize("floor", [NamedFloor(4.0, 100.0), HalfFloor(8.0), Guarantee(50, 8.0)])
def test_a_subclass_of_a_constraint(floor):
    assert rq.minimum_budget(BASE.replace(constraints=[floor])) == pytest.approx(4 * jnp.exp(-0.02))


class Labelled(rq.Problem):
    label: str = eqx.field(static=True, default="")


class Study(rq.Problem):
    def __init__(self, x):
        self.utility, self.claim, self.market = BASE.utility, BASE.claim, BASE.market
        self.alpha, self.x, self.constraints = BASE.alpha, x, ()


def test_a_subclass_of_problem_keeps_the_places_of_its_own_arguments():
    parts = BASE.utility, BASE.claim, BASE.market, BASE.alpha, BASE.x, ()
    labelled = Labelled(*parts, "mine")
    assert (labelled.label, labelled.dependence) == ("mine", None)
    known = rq.Correlation(0.5, 0)
    assert Labelled(*parts, "mine", dependence=known).dependence == known
    assert rq.Problem(*parts, known).dependence == known


def test_a_subclass_of_problem_with_its_own_constructor():
    assert rq.solve(Study(7.66).replace(x=BASE.x)).value == pytest.approx(rq.solve(BASE).value)
