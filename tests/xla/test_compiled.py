"""`compiled` gives what `jit` gives, and a second process neither traces nor compiles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations, traces

from robustq._xla import cache, program, surroundings
from robustq._xla.compiled import compiled


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ROBUSTQ_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


class Wave(eqx.Module):
    height: jax.Array
    power: int = eqx.field(static=True, default=3)


def wave(shape, x):
    y = shape.height * jnp.sin(x) ** shape.power
    return {"sum": y.sum(), "count": (y > 0).sum(), "shape": Wave(y, 2), "label": "wave"}


X = np.array([0.3, -1.2, 2.0])
SHAPE = Wave(np.array(1.5))


def fresh(function=wave):
    """The function as a new process has it, with nothing in memory."""
    return compiled(function)


def total(function):
    return lambda height, x=X: function(Wave(height), x)["sum"]


def heights(function):
    return lambda x: function(SHAPE, x)["shape"].height


TRANSFORMATIONS = {
    "plain": lambda f: f(SHAPE, x=X),
    "jvp": lambda f: jax.jvp(heights(f), (X,), (X,)),
    "grad": lambda f: jax.grad(total(f), (0, 1))(np.array(1.5), X),
    "jacfwd": lambda f: jax.jacfwd(heights(f))(X),
    "jacrev": lambda f: jax.jacrev(heights(f))(X),
    "hessian": lambda f: jax.hessian(total(f), 1)(np.array(1.5), X),
    "grad of grad": lambda f: jax.grad(jax.grad(lambda h: total(f)(h, h * X)))(np.array(0.7)),
    "vmap": lambda f: jax.vmap(heights(f), 1)(np.outer(X, [1, 2])),
    "vmap of grad": lambda f: jax.vmap(jax.grad(total(f)))(X),
    "grad of vmap": lambda f: jax.grad(lambda h: jax.vmap(total(f))(h).sum())(X),
    "vmap of other things": lambda f: jax.vmap(lambda x: x * total(f)(np.array(1.5)))(X),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_transformation_is_right_and_comes_from_the_disk(name):
    transform = TRANSFORMATIONS[name]
    expected, first = transform(wave), transform(fresh())
    with compilations() as built, traces() as traced:
        second = transform(fresh())
    assert eqx.tree_equal(first, expected, rtol=1e-13) and eqx.tree_equal(second, first)
    assert "wave" not in built + traced


def test_inside_jit_it_is_part_of_the_program(folder):
    slope = jax.jit(jax.grad(total(fresh())))(1.5)
    assert slope == pytest.approx((np.sin(X) ** 3).sum()) and not folder.exists()


def test_the_result_of_an_eager_vjp_works_inside_jit():
    pull = jax.vjp(total(fresh()), np.array(1.5))[1]
    assert jax.jit(pull)(np.array(2.0))[0] == pytest.approx(2 * (np.sin(X) ** 3).sum())


def test_a_result_that_is_not_asked_for_does_not_spoil_a_gradient():
    pair = fresh(lambda x: (2 * x, jnp.exp(x)))
    assert jax.grad(lambda x: pair(x)[0])(np.array(1e3)) == 2


def test_a_static_function_may_close_over_a_tracer():
    apply = fresh(lambda function, x: function(x))
    assert jax.grad(lambda a: apply(lambda x: a * x, np.array(3.0)))(2.0) == 3


def test_static_values_types_and_precision_each_get_their_own_code():
    def scaled(x, factor):
        return x * factor, type(factor).__name__

    for factor in (1, 1.0, 2.0):
        assert fresh(scaled)(np.array(3.0), factor) == (3 * factor, type(factor).__name__)
    assert fresh()(Wave(np.array(1.0), 2), X)["sum"] == pytest.approx((np.sin(X) ** 2).sum())
    assert fresh()(Wave(np.array(1.0), 1), X)["sum"] == pytest.approx(np.sin(X).sum())
    ones = fresh(lambda: jnp.ones(2))
    with jax.enable_x64(False):
        assert ones().dtype == np.float32
    assert ones().dtype == np.float64


def test_it_follows_a_change_to_what_a_function_reads():
    factors = {"scale": 2.0}
    inner = fresh(lambda function, x: function(x))

    def scaled(x):
        return factors["scale"] * x

    def outer(function, x):
        return inner(function, x)

    for scale in (2.0, 3.0, 2.0):
        factors["scale"] = scale
        assert inner(scaled, np.array(1.0)) == scale
        assert fresh(outer)(scaled, np.array(1.0)) == scale


def test_code_that_reads_a_file_is_traced_again_but_compiled_only_if_it_differs(tmp_path):
    name = str(tmp_path / "scale.txt")

    def scaled(x):
        return float(np.loadtxt(name)) * x

    for scale, count in [(2, 1), (3, 1), (2, 0)]:
        (tmp_path / "scale.txt").write_text(str(scale))
        with compilations() as built:
            assert np.asarray(fresh(scaled)(np.array(1.0))) == scale
        assert len(built) == count


def test_code_that_counts_its_calls_is_traced_once():
    calls = []

    @compiled
    def counted(x):
        calls.append(None)
        return 2 * x

    assert [counted(np.array(1.0)) for _ in range(3)] == [2, 2, 2] and len(calls) == 1


def test_code_that_calls_back_to_python_is_not_kept():
    def doubled(x):
        return jax.pure_callback(lambda x: 2 * np.asarray(x), x, x)

    for _ in range(2):
        with compilations() as built:
            assert np.asarray(fresh(doubled)(np.array(1.0))) == 2
        assert built == ["doubled"]


def compilations_in_a_new_process():
    with compilations() as built:
        assert np.asarray(fresh()(SHAPE, X)["count"]) == 2
    return len(built)


def test_code_that_jax_has_in_its_own_cache_is_still_kept(folder):
    threshold = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, threshold)
    jax.config.update(threshold, 0)
    try:
        compilations_in_a_new_process()
        for entry in folder.iterdir():
            entry.unlink()
        assert [compilations_in_a_new_process() for _ in range(2)] == [1, 0]
    finally:
        jax.config.update(threshold, before)


def damaged(content):
    middle = len(content) // 2
    return [b"", content[:-9], content[:middle] + b"x" * 9 + content[middle + 9 :]]


@pytest.mark.parametrize("damage", range(3))
def test_a_damaged_entry_is_replaced(folder, damage):
    compilations_in_a_new_process()
    for entry in folder.iterdir():
        entry.write_bytes(damaged(entry.read_bytes())[damage])
    assert [compilations_in_a_new_process() for _ in range(2)] == [1, 0]


def test_an_entry_that_others_could_have_written_is_not_run(folder):
    compilations_in_a_new_process()
    assert {path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()]} == {0}
    for entry in folder.iterdir():
        entry.chmod(0o666)
    assert [compilations_in_a_new_process() for _ in range(2)] == [1, 0]


def test_another_version_compiles_again(monkeypatch):
    compilations_in_a_new_process()
    monkeypatch.setattr(program, "surroundings", lambda: "another version")
    assert [compilations_in_a_new_process() for _ in range(2)] == [1, 0]


def test_nothing_is_kept_once_the_source_has_changed_under_the_process(folder, monkeypatch):
    monkeypatch.setattr(surroundings, "_source", lambda: "upgraded")
    assert compilations_in_a_new_process() == 1 and not folder.exists()


@pytest.mark.parametrize("chosen", ["off", "OFF", "", "file/cache"])
def test_it_works_with_no_folder(tmp_path, monkeypatch, chosen):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("ROBUSTQ_CACHE_DIR", chosen)
    assert [compilations_in_a_new_process() for _ in range(2)] == [1, 1]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_the_settings_of_jax_are_left_alone():
    before = dict(jax.config.values)
    compilations_in_a_new_process()
    assert before.items() <= jax.config.values.items()


def test_a_renamed_entry_does_not_pass_for_another(folder):
    cache.write("a" * 64, b"code")
    (folder / f"{'a' * 64}.robustq").rename(folder / f"{'b' * 64}.robustq")
    assert cache.read("b" * 64) is None
