"""The folder of compiled code: where it is, how large it grows, and what a bad disk does."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from robustq._xla import cache, options


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "_default_folder", lambda: tmp_path / "usual")
    monkeypatch.delenv("ROBUSTQ_CACHE_DIR")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    return tmp_path / "usual"


@pytest.mark.parametrize(
    ("ours", "of_jax", "made"),
    [
        (None, None, ["usual"]),
        ("mine", "theirs", ["mine"]),
        (None, "theirs", ["theirs"]),
        (None, "gs://bucket/cache", ["usual"]),
        ("s3://bucket/cache", None, ["usual"]),
        ("off", "theirs", []),
        (None, "off", []),
    ],
)
def test_the_variables_choose_the_folder(tmp_path, monkeypatch, ours, of_jax, made):
    for name, value in [("ROBUSTQ_CACHE_DIR", ours), ("JAX_COMPILATION_CACHE_DIR", of_jax)]:
        if value is not None:
            monkeypatch.setenv(name, value)
    cache.write("key", b"code")
    assert [path.name for path in tmp_path.iterdir()] == made
    assert cache.read("key") == (b"code" if made else None)


@pytest.mark.parametrize(("bound", "size"), [("MAX_BYTES", 3500), ("MAX_ENTRIES", 3)])
def test_the_entries_used_longest_ago_are_removed(home, monkeypatch, bound, size):
    monkeypatch.setattr(cache, bound, size)
    for age, key in enumerate("abc"):
        cache.write(key, os.urandom(1000))
        os.utime(home / f"{key}.robustq", (age, age))
    cache.read("a")
    cache.write("d", os.urandom(1000))
    assert sorted(path.stem for path in home.iterdir()) == ["a", "c", "d"]


@pytest.mark.parametrize("chosen", [False, True])
def test_what_jax_left_is_trimmed_only_in_the_usual_folder(home, monkeypatch, chosen):
    monkeypatch.setattr(cache, "MAX_BYTES", 500)
    folder = Path("mine") if chosen else home
    monkeypatch.setenv("ROBUSTQ_CACHE_DIR", str(folder))
    folder.mkdir()
    left, notes = folder / f"jit_solve-{'0' * 64}-cache", folder / "notes.txt"
    for path in (left, notes):
        path.write_bytes(bytes(1000))
        os.utime(path, (0, 0))
    cache.write("key", b"code")
    assert (left.exists(), notes.exists(), cache.read("key")) == (chosen, True, b"code")


def test_a_read_only_disk_still_gives_what_it_has(home, monkeypatch):
    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    cache.write("old", b"code")
    for name in ("utime", "open", "mkdir"):
        monkeypatch.setattr(os, name, refuse)
    cache.write("new", b"code")
    found = cache.read("old"), cache.read("new")
    monkeypatch.undo()
    assert found == (b"code", None) and len(list(home.iterdir())) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="files have no numbered owner")
def test_another_users_entry_is_not_read(monkeypatch):
    cache.write("key", b"code")
    monkeypatch.setattr(os, "getuid", lambda: os.geteuid() + 1)
    assert cache.read("key") is None


def test_writers_that_race_leave_one_whole_entry(home):
    contents = [os.urandom(200_000) for _ in range(4)]

    def write_and_read(content):
        cache.write("key", content)
        return cache.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 5)) <= set(contents)
    assert len(list(home.iterdir())) == 1


def test_an_option_that_xla_does_not_know_is_dropped():
    lowered = jax.jit(lambda x: 2 * x).lower(np.array(1.0))
    assert options.compile_lowered(lowered, {"xla_no_such_option": 1})(np.array(2.0)) == 4


def test_the_users_own_options_are_left_alone(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert options.compiler_options(quick=True)["xla_backend_optimization_level"] == 0
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in options.compiler_options(quick=True)
