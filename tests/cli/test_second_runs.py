"""Each command twice, in fresh processes, with the cache as it ships."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import problem

import robustq as rq

BASE = problem("paper_base").replace(sigma=0.2)
STOCKS = {"r": 0.02, "b": [0.06, 0.01], "sigma": [[0.2, 0.0], [0.1, 0.25]], "T": 1}
SHORTFALLS = [rq.ExpectedShortfall(0.1, 2.0), rq.ExpectedShortfall(0.4, 3.0)]
PROBLEMS = {
    "black_scholes": BASE.replace(constraints=[rq.Floor(1), rq.Cap(40), rq.ValueAtRisk(0.1, 5)]),
    "multi_asset": BASE.replace(market=rq.MultiAsset(**STOCKS), constraints=SHORTFALLS),
    "long_only": BASE.replace(
        market=rq.MultiAsset(**STOCKS, long_only=True), constraints=[rq.Leverage(0.8)]
    ),
    "kernel": BASE.replace(
        market=rq.Kernel(rq.LogNormal(-0.05, 0.25)), claim=rq.Empirical(np.linspace(0, 2, 21))
    ),
}
COMMANDS = {
    "solve": [],
    "sweep": ["--vary", "alpha=0,0.5", "--p", "0.5", "--derivatives", "x"],
    "calibrate": ["data.csv", "--free", "x", "--starts", "1"],
    "compare": [],
    "backtest": ["--paths", "50", "--steps", "5"],
}
# Shooting takes neither an expected shortfall nor a limit on leverage; a kernel has no stocks.
REFUSED = {("compare", "multi_asset"), ("compare", "long_only"), ("backtest", "kernel")}

COUNTING = """
import atexit, sys, jax
def report(event, seconds, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        print("compiled", fun_name, file=sys.stderr)
jax.monitoring.register_event_duration_secs_listener(report)
"""
COMMAND = COUNTING + "from robustq._cli.main import main; sys.exit(main())"


def as_shipped(home, **settings):
    """An environment in which nothing names a cache, and whose home folder is `home`."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "ROBUSTQ_"))}
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"), str(home))
    return kept | homes | {"PYTHONPATH": str(Path(rq.__file__).parents[1])} | settings


def python(arguments, folder, environment):
    """What a new process prints, and the programs that it compiled for the cache."""
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    kept = [line for line in done.stderr.splitlines() if line.startswith("compiled")]
    return done.stdout, [line for line in kept if len(line.rpartition("_")[2]) > 32]


def without_times(report):
    if isinstance(report, dict):
        return {k: without_times(v) for k, v in report.items() if "seconds" not in k}
    return [without_times(each) for each in report] if isinstance(report, list) else report


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "name"),
    [
        (command, name)
        for name in PROBLEMS
        for command in COMMANDS
        if (command, name) not in REFUSED
    ],
)
def test_a_command_gives_the_same_again_and_compiles_nothing(tmp_path, home, command, name):
    rq.save(PROBLEMS[name], tmp_path / "problem.toml")
    (tmp_path / "data.csv").write_text("p,wealth\n0.5,7\n0.7,9\n0.9,14\n")
    arguments = ["-c", COMMAND, command, "problem.toml", *COMMANDS[command], "--json"]
    (first, _), (second, compiled) = (
        python(arguments, tmp_path, as_shipped(home)) for _ in range(2)
    )
    assert without_times(json.loads(first)) == without_times(json.loads(second))
    assert compiled == []


def test_loaded_code_may_call_lapack(tmp_path):
    script = COUNTING + (
        "import jax.numpy as jnp, numpy as np; from robustq._xla.compiled import compiled\n"
        "print(compiled(lambda a: jnp.linalg.inv(a))(np.diag([2.0, 4.0])).tolist())"
    )
    runs = [python(["-c", script], tmp_path, as_shipped(tmp_path)) for _ in range(2)]
    assert [printed for printed, _ in runs] == ["[[0.5, 0.0], [0.0, 0.25]]\n"] * 2
    assert [len(compiled) for _, compiled in runs] == [1, 0]


@pytest.mark.slow
def test_a_users_class_is_loaded_until_what_it_reads_is_edited(tmp_path, home):
    script = COUNTING + (
        "import robustq as rq, shape; jax.config.update('jax_enable_x64', True)\n"
        "class Mine(rq.AbstractDistribution):\n"
        "    def quantile(self, p): return shape.stretched(p)\n"
        "print(rq.solve(rq.load('problem.toml').replace(claim=Mine())).value)"
    )
    rq.save(BASE, tmp_path / "problem.toml")
    for high, count in [(2, 1), (2, 0), (20, 1)]:
        (tmp_path / "shape.py").write_text(f"HIGH = {high}\ndef stretched(p): return HIGH * p")
        printed, compiled = python(["-c", script], tmp_path, as_shipped(home))
        assert float(printed) == pytest.approx(float(rq.solve(BASE.replace(high=high)).value), 1e-9)
        assert len(compiled) == count


@pytest.mark.slow
@pytest.mark.parametrize("of_jax", ["elsewhere", "nowhere://bucket/cache"])
def test_a_command_writes_nothing_when_the_cache_is_off(tmp_path, of_jax):
    environment = as_shipped(tmp_path, ROBUSTQ_CACHE_DIR="off", JAX_COMPILATION_CACHE_DIR=of_jax)
    printed, _ = python(["-m", "robustq", "solve", "--json"], tmp_path, environment)
    assert json.loads(printed)["success"] and list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_damaged_entries_and_those_of_the_first_release_do_no_harm(tmp_path):
    environment = as_shipped(tmp_path, ROBUSTQ_CACHE_DIR="cache")
    arguments = ["-c", COMMAND, "solve", "--json"]
    wanted, at_first = python(arguments, tmp_path, environment)
    earlier = [f"{'0' * 64}.robustq", f"jit__solve-{'0' * 64}-cache"]
    for entry in [*(tmp_path / "cache").iterdir(), *(tmp_path / "cache" / e for e in earlier)]:
        entry.write_bytes(b"damaged")
    for count in (len(at_first), 0):
        printed, compiled = python(arguments, tmp_path, environment)
        assert (printed, len(compiled)) == (wanted, count)
