"""A store is known again: from an earlier release, by another writer, and after an edit."""

import dataclasses
import json
import platform
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import expected, problem

import robustq as rq
from robustq._analysis.sweep.digests import digest_of_methods, digest_of_values
from robustq._io.store import Store

BASE = problem("paper_alpha_025")
ALPHAS = {"alpha": [0, 0.25, 0.5, 1]}

# As the first release computed them.
FIRST_DIGESTS = [
    (rq.Power(2), "9a9603931d72"),
    (rq.WeightedExponential([1, 2], [0.1, 0.2]), "3df65cc883ae"),
    (rq.Constant(1), "340aed9cb3b0"),
    (rq.Uniform(0, 2), "cd094d992fa5"),
    (rq.TruncatedNormal(1, 2, 0, np.inf), "c0f1db83ed4a"),
    (rq.LogNormal(0, 1), "7a576779184e"),
    (rq.Empirical([3, 1, 2]), "e0f71061a057"),
    (rq.Empirical([3, 1, 2], [0.5, 0.25, 0.25]), "6f36d99fb71a"),
    (rq.Tabulated([0, 0.5, 1], [1, 2, 4]), "5d6cd9be2477"),
    (rq.BlackScholes(0.02, 0.25, 1), "10177e6f099c"),
    (rq.BlackScholes(0.02, 0.25, 1, sigma=0.2), "61617182bdc1"),
    (rq.Kernel(rq.LogNormal(0, 0.25)), "bb1916409162"),
    (rq.MultiAsset(0.02, [0.05, 0.06], [[0.2, 0], [0.1, 0.3]], 1), "ad62d4671a78"),
    (rq.Floor(1), "39c271d2e12c"),
    (rq.Floor(rq.Uniform(0, 1)), "9584148403e1"),
    (rq.Cap(9), "9469e90c0228"),
    (rq.ValueAtRisk(0.05, 1), "05fa532ed733"),
    (rq.ExpectedShortfall(0.05, 1), "a0f4de385cbb"),
    (rq.ProjectedGradient(), "2bbc59a20b15"),
    (rq.ProjectedGradient(resolution=2), "029e79b13e5c"),
    (rq.Shooting(), "cddab357dc92"),
    (
        rq.Problem(rq.Power(2), rq.Constant(1), rq.BlackScholes(0, 1, 1), 0, 5, [rq.Cap(9)]),
        "c684408c6e91",
    ),
]

EXPONENTIAL = """
def stretch(amount):
    return {outside} * amount

class Exponential(rq.AbstractDistribution):
    {remark}
    mean: float

    def quantile(self, p):
        {remark}
        return stretch(-self.mean * jnp.log1p(-jnp.asarray(p))) + {inside}
"""


def with_own_claim(inside=0, outside=1, remark=""):
    """The base case with a class of the user's, as a script or a notebook would define it."""
    names = {"rq": rq, "jnp": jnp, "__name__": "__main__"}
    exec(EXPONENTIAL.format(inside=inside, outside=outside, remark=remark), names)
    return BASE.replace(claim=names["Exponential"](3.0))


@pytest.fixture
def first_stores(tmp_path):
    """Three stores that the first release wrote; `half.zarr` was interrupted."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "data" / "first_stores.zip") as archive:
        archive.extractall(tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* was begun with .* the last digits may differ")
        yield tmp_path


@pytest.mark.parametrize(("part", "digest"), FIRST_DIGESTS)
def test_what_uses_nothing_new_keeps_its_digest(part, digest):
    assert digest_of_values(part).startswith(digest)


def test_a_later_option_counts_only_when_it_is_used():
    def cap(module, **options):
        body = {"__module__": module, "__annotations__": dict.fromkeys(options, object)}
        return type(rq.Cap)("Cap", (rq.Cap,), body | options)

    later = cap("robustq.later", total=eqx.field(static=True, default=False), low=0.0, high=0.0)
    first = digest_of_values(rq.Cap(9))
    assert digest_of_values(later(9)) == digest_of_values(later(9, low=jnp.zeros(()))) == first
    used = [later(9, total=True), later(9, low=1.0), later(9, high=1.0)]
    assert len({first, *map(digest_of_values, used)}) == 4
    # A user's field has always counted, whatever its name and value.
    assert digest_of_values(cap("mine", total=False)(9)) != first


def test_the_new_options_of_a_market_count_and_a_subclass_inherits_their_defaults():
    arguments = 0.02, [0.05, 0.06], [[0.2, 0], [0.1, 0.3]], 1
    options = [{}, {"long_only": True}, {"mix": [0.5, 0.5]}, {"mix": [0.4, 0.6]}]
    assert len({digest_of_values(rq.MultiAsset(*arguments, **each)) for each in options}) == 4

    class MultiAsset(rq.MultiAsset):
        pass

    assert "mix" in [field.name for field in dataclasses.fields(MultiAsset)]
    assert digest_of_values(MultiAsset(*arguments)) == digest_of_values(rq.MultiAsset(*arguments))


def test_a_finished_store_of_the_first_release_opens(first_stores, solved):
    result = rq.sweep(BASE, ALPHAS, out=first_stores / "finished.zarr")
    assert solved == [] and result.attrs["failed"] == 0
    assert float(result["value"][1]) == pytest.approx(expected("paper_alpha_025")["value"])
    assert rq.to_dict(rq.from_dict(json.loads(result.attrs["problem"]))) == rq.to_dict(BASE)


def test_a_half_finished_store_of_the_first_release_resumes(first_stores, solved):
    table = pd.DataFrame(ALPHAS, index=list("abcd"))
    result = rq.sweep(BASE, table, p=[0.3, 0.6], out=first_stores / "half.zarr")
    assert solved == [2] and result.attrs["failed"] == 0
    xr.testing.assert_allclose(result, rq.sweep(BASE, table, p=[0.3, 0.6]), rtol=1e-8, atol=1e-8)


@pytest.mark.slow
def test_a_store_with_no_record_of_the_users_code_is_judged_by_its_results(first_stores):
    out = first_stores / "own_class.zarr"
    stored = xr.open_zarr(out, chunks=None).load()
    xr.testing.assert_equal(rq.sweep(with_own_claim(), ALPHAS, out=out), stored)
    with pytest.raises(ValueError, match=r"\(4 of 4 that were solved again\).*Exponential"):
        rq.sweep(with_own_claim(outside=1.001), ALPHAS, out=out)


def test_an_edit_to_the_users_class_is_noticed_and_another_python_is_not_one(tmp_path, monkeypatch):
    out, mine = tmp_path / "run.zarr", with_own_claim()
    first = rq.sweep(mine, ALPHAS, out=out)
    with pytest.raises(ValueError, match="before your Exponential was edited; it is left as it is"):
        rq.sweep(with_own_claim(inside=1e-12), ALPHAS, out=out)
    xr.testing.assert_identical(rq.sweep(mine, ALPHAS, out=out), first)
    monkeypatch.setattr(platform, "python_version", lambda: "3.99.0")
    monkeypatch.setattr("dis.get_instructions", lambda code: [])
    xr.testing.assert_identical(rq.sweep(mine, ALPHAS, out=out), first)


def test_comments_and_docstrings_are_no_edit():
    remarks = ["", "# A comment.", '"""A docstring."""']
    classes = [type(with_own_claim(remark=remark).claim) for remark in remarks]
    assert len({digest_of_methods([cls]) for cls in classes}) == 1


@pytest.mark.parametrize("as_table", [False, True])
def test_an_axis_of_lists_keeps_its_values(tmp_path, as_table):
    axes = {"gammas": [[0.0008, 0.08], [0.002, 0.05], [0.001, 0.06]]}
    axes = pd.DataFrame(axes) if as_table else axes
    memory, out = rq.sweep(BASE, axes), tmp_path / "run.zarr"
    assert memory["gammas_values"].shape == (3, 2)
    for stored in (rq.sweep(BASE, axes, out=out), rq.sweep(BASE, axes, out=out), xr.open_zarr(out)):
        xr.testing.assert_equal(stored, memory)


@pytest.mark.filterwarnings("ignore:1 of 2 members failed")
@pytest.mark.parametrize(
    "axes",
    [
        lambda nan: {"alpha": [0.1, nan]},
        lambda nan: {"gammas": [[0.0008, 0.08], [0.002, nan]]},
        lambda nan: pd.DataFrame({"alpha": [0.1, 0.2]}, index=[1.0, nan]),
        lambda nan: pd.DataFrame({"alpha": [0.1, nan]}, index=["calm", nan]),
        lambda nan: pd.DataFrame({"alpha": [0.1, nan]}, index=pd.to_datetime(["2020-01-31", None])),
    ],
)
def test_labels_that_hold_nan_of_either_sign_resume(tmp_path, axes, solved):
    out = tmp_path / "run.zarr"
    first = rq.sweep(BASE, axes(np.nan), out=out, chunk_size=1)
    (out / "status/c/0").unlink()
    solved.clear()
    xr.testing.assert_identical(rq.sweep(BASE, axes(-np.nan), out=out), first)
    assert solved == [1]
    with pytest.raises(ValueError, match="differs in its axes"):
        rq.sweep(BASE, axes(0.5), out=out)


def test_two_writers_that_start_together_share_the_work(tmp_path, monkeypatch, solved):
    axes, out = {"alpha": np.linspace(0, 1, 80)}, tmp_path / "run.zarr"
    wanted = rq.sweep(BASE, axes)
    both_found_no_store, create = threading.Barrier(2, timeout=60), Store._create

    def create_together(store, chunk_shape):
        both_found_no_store.wait()
        create(store, chunk_shape)

    monkeypatch.setattr(Store, "_create", create_together)
    monkeypatch.setattr("robustq._analysis.sweep.executors.cores", lambda: 1)
    solved.clear()
    with ThreadPoolExecutor(2) as pool:
        writers = [pool.submit(rq.sweep, BASE, axes, out=out, chunk_size=1) for _ in range(2)]
    for writer in writers:
        xr.testing.assert_equal(writer.result(), wanted)
    assert 80 <= sum(solved) < 120
    assert [path.name for path in tmp_path.iterdir()] == ["run.zarr"]
