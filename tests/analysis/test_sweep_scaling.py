"""Sweeps beyond one thread's memory: stores, kills, clusters, devices and accelerators."""

import json
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import problem

import robustq as rq
from robustq._analysis.sweep import devices
from robustq._analysis.sweep.job import Job
from robustq._analysis.sweep.pickling import PortableJob
from robustq._io.store import Store

BASE = problem("paper_alpha_025")
AXES = {"alpha": np.linspace(0, 1, 12), "theta": np.linspace(0.1, 0.4, 5)}
LONG = {"alpha": np.linspace(0, 1, 60), "theta": np.linspace(0.1, 0.4, 25)}


@pytest.fixture(scope="module")
def unbroken():
    return rq.sweep(BASE, LONG)


@pytest.fixture(autouse=True)
def other_processes_share_compiled_code(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)


def long_sweep_command(folder):
    rq.save(BASE, folder / "problem.toml")
    script = (
        "import sys, jax, numpy as np, robustq as rq; jax.config.update('jax_enable_x64', True);"
        "axes = {'alpha': np.linspace(0, 1, 60), 'theta': np.linspace(0.1, 0.4, 25)};"
        "rq.sweep(rq.load(sys.argv[1]), axes, out=sys.argv[2], chunk_size=25);"
        "print(jax.device_count())"
    )
    return [sys.executable, "-c", script, folder / "problem.toml", folder / "run.zarr"]


def content(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_after_a_kill_the_same_call_solves_only_the_rest(tmp_path, unbroken, solved):
    out = tmp_path / "run.zarr"
    with subprocess.Popen(long_sweep_command(tmp_path)) as process:
        while process.poll() is None and len(list(out.glob("status/c/*/0"))) < 3:
            time.sleep(0.005)
        process.kill()
    with xr.open_zarr(out) as broken:
        pending = int((broken["status"] == -1).sum())
        assert 0 < pending < 1500 and "failed" not in broken.attrs
    xr.testing.assert_equal(rq.sweep(BASE, LONG, out=out), unbroken)
    assert sum(solved) == pending


def test_after_ctrl_c_or_damage_only_what_is_missing_is_solved(tmp_path, monkeypatch, solved):
    out, write = tmp_path / "run.zarr", Store.write

    def interrupted(store, region, parts):
        if len(list(out.glob("status/c/*/0"))) == 2:
            raise KeyboardInterrupt
        write(store, region, parts)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "write", interrupted)
        rq.sweep(BASE, AXES, out=out, chunk_size=10)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("robustq")]
    wanted = rq.sweep(BASE, AXES)
    for damage, count in [
        (lambda: None, 40),
        (lambda: None, 0),
        ((out / "value/c/1/0").unlink, 10),
        (lambda: (out / "residual/c/2/0").write_bytes(b"half"), 10),
        (lambda: (out / "status/c/3/0").write_bytes(b""), 10),
    ]:
        damage()
        solved.clear()
        xr.testing.assert_equal(rq.sweep(BASE, AXES, out=out), wanted)
        assert sum(solved) == count


def test_a_store_is_what_memory_gives_with_a_format_version(tmp_path):
    table = pd.DataFrame({"alpha": [0.1, 7], "x": [3, 4]}, index=["=calm", "störm"])
    with pytest.warns(UserWarning, match="1 of 2 members failed"):
        memory, stored, again = (
            rq.sweep(BASE, table, out=out) for out in (None, *[tmp_path / "run.zarr"] * 2)
        )
    xr.testing.assert_equal(stored, memory)
    xr.testing.assert_identical(stored, again)
    assert stored["status"].dtype == np.int8 and stored["status"].attrs == memory["status"].attrs
    assert stored.attrs.items() >= (memory.attrs | {"format_version": 1}).items()


def test_another_sweeps_store_and_other_files_are_refused_and_left_alone(tmp_path):
    out, axes = tmp_path / "run.zarr", {"alpha": [0.1, 0.2]}
    rq.sweep(BASE, axes, out=out)
    (tmp_path / "file.zarr").write_text("mine")
    (tmp_path / "folder.zarr").mkdir()
    (tmp_path / "folder.zarr" / "notes.txt").write_text("mine")
    xr.Dataset({"a": ("n", [1])}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = content(tmp_path)
    for changes, message in [
        ({"problem": BASE.replace(x=15.170000001)}, "differs in its problem;"),
        ({"problem": BASE.replace(claim=rq.LogNormal(0, 20))}, "differs in its problem;"),
        ({"axes": {"alpha": [0.1, 0.3]}}, "differs in its axes;"),
        ({"axes": {"theta": [0.1, 0.2]}}, "differs in its axes;"),
        ({"p": [0.5], "derivatives": "x"}, "differs in its p and derivatives;"),
        ({"solver": rq.ProjectedGradient(resolution=2)}, "differs in its solver;"),
        *(({"out": tmp_path / f"{n}.zarr"}, "not a sweep's") for n in ("file", "folder", "other")),
    ]:
        with pytest.raises(ValueError, match=message):
            rq.sweep(**({"problem": BASE, "axes": axes, "out": out} | changes))
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision"):
        rq.sweep(problem("paper_alpha_025"), axes, out=out)
    assert content(tmp_path) == before
    metadata = json.loads((out / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 2
    (out / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="format version 2"):
        rq.sweep(BASE, axes, out=out)


def test_a_cluster_loses_a_worker_and_computes_in_the_callers_precision(unbroken):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        assert not any(client.run(lambda: jax.config.jax_enable_x64).values())
        address, victim = next(iter(client.run(os.getpid).items()))
        running = background.submit(rq.sweep, BASE, LONG, executor=client, chunk_size=25)
        worker = cluster.scheduler.workers[address]
        while len(worker.processing) == 0 or not any(
            group.states["forgotten"] for group in list(cluster.scheduler.task_groups.values())
        ):
            assert not running.done(), running.result()
            time.sleep(0.002)
        os.kill(victim, 9)
        xr.testing.assert_identical(running.result(), unbroken)
        assert address not in cluster.scheduler.workers


def test_any_executor_will_do(unbroken):
    axes, wanted = LONG | {"alpha": LONG["alpha"][:2]}, unbroken.isel(alpha=[0, 1])
    for executor in (
        ThreadPoolExecutor(3),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ):
        with executor:
            xr.testing.assert_identical(rq.sweep(BASE, axes, executor=executor), wanted)


SCRIPT = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import equinox as eqx, jax, jax.numpy as jnp, xarray as xr, robustq as rq
from distributed import Client

jax.config.update("jax_enable_x64", True)
SCALE = jnp.asarray(1 / 3)

class Exponential(rq.AbstractDistribution):
    mean: float
    sign: int = eqx.field(static=True, default=1)

    def quantile(self, p):
        return -self.sign * SCALE * self.mean * jnp.log1p(-jnp.asarray(p))

class Shifted(Exponential):
    shift: float = 0.0

    def quantile(self, p):
        return super().quantile(p) + Exponential(self.shift).mean

problem = rq.load("problem.toml").replace(claim=Shifted(9.0, shift=1.0))
axes = {"mean": [6, 9, 12]}
wanted = rq.sweep(problem, axes)
assert len(set(wanted["value"].values)) == 3
for start in (
    lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    lambda: Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
):
    with start() as executor:
        found = rq.sweep(problem, axes, executor=executor, chunk_size=1)
    xr.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-11)
"""


@pytest.mark.slow
def test_classes_that_only_the_caller_has_reach_a_pool_and_a_cluster(tmp_path):
    rq.save(BASE, tmp_path / "problem.toml")
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, check=True, timeout=900)


def test_a_class_that_cannot_be_imported_is_rebuilt_once_with_its_fields():
    class Exponential(rq.AbstractDistribution):
        mean: float
        sign: int = eqx.field(static=True, default=1)

        def quantile(self, p):
            return -self.sign * self.mean * jnp.log1p(-jnp.asarray(p))

    job = Job.of(BASE.replace(claim=Exponential(3.0, -1)), rq.ProjectedGradient(), None, (), ["x"])
    pickled = pickle.dumps(PortableJob(job))
    first, second = (pickle.loads(pickled).job.task.problem.claim for _ in range(2))
    assert type(first) is type(second) is not Exponential
    assert jax.tree.leaves(first) == [3.0] and first.sign == -1
    assert type(first)(2.0).quantile(0.5) == pytest.approx(2 * np.log(2))


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_a_forking_pool_is_not_left_to_hang():
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.warns(UserWarning, match="spawn"):
        assert rq.sweep(BASE, {"x": [1, 2]}, executor=forking).attrs["failed"] == 0


def test_four_devices_share_the_members(tmp_path, unbroken):
    command = long_sweep_command(tmp_path)
    # Every batch that is run must come back from all four devices.
    command[2] = (
        "import jax; call = jax.stages.Compiled.__call__; used = set()\n"
        "def spy(*a): out = call(*a); used.add(len(out[0].addressable_shards)); return out\n"
        f"jax.stages.Compiled.__call__ = spy\n{command[2]}; print(used)"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    assert printed.split() == [b"4", b"{4}"]
    xr.testing.assert_allclose(
        xr.open_zarr(tmp_path / "run.zarr"), unbroken, rtol=1e-10, atol=1e-10
    )


def test_the_accelerators_way_of_batching_gives_the_same(monkeypatch):
    axes = {"alpha": [0, 0.3, 2, 1], "theta": [0.1, 0.4]}
    with pytest.warns(UserWarning, match="2 of 8 members failed"):
        one_by_one = rq.sweep(BASE, axes)
        monkeypatch.setattr(devices, "in_step", lambda: True)
        monkeypatch.setattr(devices, "capacity", lambda task, together: 5)
        xr.testing.assert_allclose(rq.sweep(BASE, axes), one_by_one, rtol=1e-10, atol=1e-10)


def test_a_batched_solve_and_its_gradients_lower_for_cuda_with_no_host_callback():
    # With no CUDA backend a callback makes the lowering raise; with one, it shows in the text.
    def lowered(function, *arguments):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()

    def total(alphas):
        return jax.vmap(lambda alpha: rq.solve(BASE.replace(alpha=alpha)).value)(alphas).sum()

    job = Job.of(BASE, rq.ProjectedGradient(), np.array([0.5]), ("alpha",), ["alpha"])
    rows = job.rows({"alpha": np.linspace(0, 1, 4)})
    for text in (
        lowered(jax.value_and_grad(total), np.linspace(0, 1, 4)),
        lowered(lambda rows: devices.batch(job.task, rows, np.array([4]), together=True), rows),
    ):
        assert "stablehlo.while" in text and "callback" not in text
