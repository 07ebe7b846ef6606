"""The fingerprint of a user's class changes with all that the class can read, and with no more."""

import sys
import types

import jax
import pytest

import robustq as rq
from robustq._xla.fingerprint import fingerprint

SOURCE = """
import dataclasses, enum, functools, math, os, time
import equinox as eqx, jax, jax.numpy as jnp, numpy as np
import robustq as rq
import settings
from jax.scipy.special import ndtri

SCALE = 2.0
TABLE = {"knots": np.array([0.0, 1.0])}
UNUSED = 5
GENERATOR = np.random.default_rng()

class Mode(enum.Enum):
    LOW = 10

@dataclasses.dataclass
class Options:
    stretch: float = 1.25

OPTIONS = Options(1.75)

def helper(p, shift=0.5):
    return SCALE * p + shift + sum(knot for knot in TABLE["knots"])

def make(offset):
    return lambda p: p + offset

shifted = make(0.125)
partial = functools.partial(helper, shift=0.375)
mapped = jax.vmap(lambda p: 7 * p)

class Base(rq.AbstractDistribution):
    @property
    def width(self):
        return 3.5

class Mine(Base):
    '''A law.'''
    high: jax.Array
    power: int = eqx.field(static=True, default=1)
    TILT = 0.75

    def quantile(self, p):
        # The formula.
        near = helper(p) + shifted(p) + partial(p) + mapped(p) + settings.LEVEL + ndtri(p)
        return jnp.exp(near) * self.width * self.TILT * OPTIONS.stretch * Mode.LOW.value * math.pi
"""


@pytest.fixture
def of(monkeypatch):
    def of(old="", new="", level=1):
        assert old in SOURCE
        settings, module = types.ModuleType("settings"), types.ModuleType("mine")
        settings.LEVEL, settings.OTHER = level, object()
        monkeypatch.setitem(sys.modules, "settings", settings)
        monkeypatch.setitem(sys.modules, "mine", module)
        exec(SOURCE.replace(old, new), vars(module))
        return fingerprint(jax.tree.structure(module.Mine(1.0)))

    return of


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("jnp.exp(", "jnp.log("),
        ("* self.width", "/ self.width"),
        ("SCALE = 2.0", "SCALE = 2.5"),
        ("[0.0, 1.0]", "[0.0, 1.5]"),
        ("shift=0.5", "shift=0.6"),
        ("SCALE * p", "SCALE / p"),
        ("0.125", "0.126"),
        ("0.375", "0.376"),
        ("7 * p", "8 * p"),
        ("3.5", "3.6"),
        ("default=1", "default=2"),
        ("0.75", "0.76"),
        ("1.75", "1.76"),
        ("LOW = 10", "LOW = 11"),
        ("import ndtri", "import ndtr as ndtri"),
    ],
)
def test_an_edit_changes_it(of, old, new):
    edited = of(old, new)
    assert edited.certain and edited.digest != of().digest


def test_an_edit_to_another_module_changes_it(of):
    assert of(level=2).digest != of().digest


@pytest.mark.parametrize(
    ("old", "new"),
    [("", ""), ("The formula.", "More\n\n"), ("A law.", "The law."), ("UNUSED = 5", "UNUSED = 6")],
)
def test_what_the_code_cannot_see_does_not(of, old, new):
    assert of(old, new)[:2] == (of().digest, True)


@pytest.mark.parametrize(
    "reading",
    [
        "float(open('scale').read())",
        "np.loadtxt('scale')",
        "np.random.rand()",
        "float(os.environ['SCALE'])",
        "time.time()",
        "GENERATOR.uniform()",
        "getattr(settings, 'LEVEL')",
        "globals()['SCALE']",
        "rq.read_column('losses.csv')[0]",
    ],
)
def test_it_is_unsure_of_code_that_reads_the_world(of, reading):
    assert not of("SCALE * p", f"{reading} * p").certain


@pytest.mark.parametrize("wrapper", ["jax.jit", "functools.cache"])
def test_it_is_unsure_of_a_helper_with_a_memory_but_still_sees_it(of, wrapper):
    wrapped = of("make(0.125)", f"{wrapper}(make(0.125))")
    assert not wrapped.certain
    assert wrapped.digest != of("make(0.125)", f"{wrapper}(make(0.25))").digest


def test_it_is_unsure_of_an_import_that_brings_random_numbers(of):
    assert not of("# The formula.", "from numpy.random import rand").certain


def test_a_generator_does_not_make_it_differ_between_processes(of):
    drawing = ("SCALE * p", "GENERATOR.uniform() * p")
    assert of(*drawing).digest == of(*drawing).digest


def test_robustqs_own_classes_count_by_name_unless_they_are_patched(monkeypatch):
    before = fingerprint([getattr(rq, name) for name in ("Problem", "Uniform", "Shooting")])
    assert before.certain and not before.definitions
    monkeypatch.setattr(rq.AbstractDistribution, "breaks", lambda self: None)
    assert fingerprint([rq.Problem, rq.Uniform, rq.Shooting]).digest != before.digest
