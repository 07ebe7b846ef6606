"""Sweeps in memory, and their command."""

import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compilations import compilations
from reference import P, expected, problem

import robustq as rq
from robustq._analysis.sweep.chunks import Chunks
from robustq._cli.main import main

BASE = problem("paper_alpha_025")
FULL = {"p": P, "derivatives": ("alpha", "theta", "x")}


def test_a_product_has_the_reference_values_and_derivatives_under_its_labels():
    result = rq.sweep(BASE, {"alpha": [0, 0.25, 1], "theta": [0.1, 0.25], "x": [15.17]}, **FULL)
    assert result["wealth"].dims == ("alpha", "theta", "x", "p")
    assert result["status"].dtype == np.int8 and result.attrs["failed"] == 0
    member, wanted = result.sel(alpha=0.25, theta=0.25, x=15.17), expected("paper_alpha_025")
    for name in ("value", "multiplier", "certainty_equivalent"):
        assert float(member[name]) == pytest.approx(wanted[name], rel=1e-8)
    np.testing.assert_allclose(member["wealth"], wanted["quantile"], rtol=1e-7)
    for name, slopes in wanted["derivatives"].items():
        for output, slope in slopes.items():
            found = member[f"d_{output.replace('quantile', 'wealth')}_d_{name}"]
            np.testing.assert_allclose(found, slope, rtol=1e-5)
    assert rq.to_dict(rq.from_dict(json.loads(result.attrs["problem"]))) == rq.to_dict(BASE)
    assert json.loads(result.attrs["versions"])["jax"] == jax.__version__


def test_every_member_is_its_own_solve_however_the_grid_is_cut():
    axes = {"high": [5, 20, 30], "market.T": [0.5, 1, 2, 4, 8]}
    result = rq.sweep(BASE, axes, chunk_size=4)
    for high, T in itertools.product(*axes.values()):
        value = rq.solve(BASE.replace(high=high, T=T)).value
        assert float(result["value"].loc[high, T]) == pytest.approx(float(value), rel=1e-11)
    xr.testing.assert_identical(result, rq.sweep(BASE, axes, chunk_size=1000))


@pytest.mark.parametrize("shape", [(1,), (7,), (3, 5), (4, 1, 6), (2, 3, 4)])
@pytest.mark.parametrize("size", [1, 2, 5, 7, 13, 100])
def test_chunks_are_boxes_of_consecutive_members_that_cover_the_grid(shape, size):
    chunks, numbers = Chunks.of_at_most(size, shape), np.arange(np.prod(shape))
    boxes = [numbers.reshape(shape)[chunks.region(i)].ravel().tolist() for i in chunks.numbers()]
    assert boxes == [list(chunks.members(i)) for i in chunks.numbers()]
    assert list(itertools.chain(*boxes)) == numbers.tolist()
    assert max(map(len, boxes)) <= size


def test_it_compiles_once_whatever_the_axes_lengths_and_values():
    with compilations() as first:
        rq.sweep(BASE, {"alpha": np.linspace(0, 1, 9)}, p=[0.3, 0.6])
    other = problem("paper_base")
    with compilations() as later:
        rq.sweep(other, {"x": np.linspace(1, 9, 301), "r": [0.01]}, p=[0.1, 0.9], chunk_size=300)
        rq.sweep(other, [{"theta": 0.3}], p=[0.5, 0.9])
    assert len(first) <= 3 and later == []


def test_a_failed_member_is_nan_with_its_reason_and_leaves_the_others_alone():
    with pytest.warns(UserWarning, match="2 of 4 members failed.*2 with INVALID_INPUT.*got 1.5"):
        mixed = rq.sweep(BASE, {"alpha": [0.2, 1.5, np.nan, 0.7]}, **FULL, chunk_size=4)
    assert mixed["status"].values.tolist() == [0, 1, 1, 0] and mixed.attrs["failed"] == 2
    assert mixed.drop_vars("status").isel(alpha=[1, 2]).isnull().to_dataarray().all()
    xr.testing.assert_equal(mixed.isel(alpha=[0, 3]), rq.sweep(BASE, {"alpha": [0.2, 0.7]}, **FULL))


def test_scenarios_are_rows_and_keep_their_labels():
    table = pd.DataFrame({"low": [0, 25], "high": [20, 30]}, index=["base", "rich"])
    result = rq.sweep(BASE, table)
    assert dict(result.sizes) == {"scenario": 2} and result["low"].values.tolist() == [0, 25]
    value = rq.solve(BASE.replace(low=25, high=30)).value
    assert float(result["value"].sel(scenario="rich")) == pytest.approx(float(value), rel=1e-11)
    np.testing.assert_array_equal(
        rq.sweep(BASE, table.to_dict("records"))["value"], result["value"]
    )


@pytest.mark.slow
def test_a_list_is_swept_whole_or_by_entry_and_a_name_that_a_result_has_is_spelt_out():
    floored = BASE.replace(constraints=rq.Floor(14.0))
    axes = {"gammas": [[0.0008, 0.08], [0.002, 0.05]], "weights.1": [3000], "wealth": [14, 99]}
    with pytest.warns(UserWarning, match="2 with INFEASIBLE"):
        result = rq.sweep(floored, axes, p=0.001, derivatives="gammas")
    assert result["wealth"].dims == ("gammas", "weights.1", "constraints.0.wealth")
    assert result["gammas_values"].values.tolist() == axes["gammas"]
    assert result["d_value_d_gammas"].dims[-1] == "gammas_entry"
    assert result["wealth"].values[:, 0, 0] == pytest.approx([14, 14])
    assert result["value"][0, 0, 0] != result["value"][1, 0, 0]


@pytest.mark.slow
def test_float32_problems_are_swept_in_float32():
    with jax.enable_x64(False):
        result = rq.sweep(problem("paper_alpha_025"), {"alpha": [0.25, 0.5]})
    assert result["value"].dtype == np.float32
    assert float(result["value"][0]) == pytest.approx(
        expected("paper_alpha_025")["value"], rel=1e-4
    )


def test_the_progress_bar_shows_on_a_terminal_only(capsys, monkeypatch):
    rq.sweep(BASE, {"alpha": [0.1, 0.2]})
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    rq.sweep(BASE, {"alpha": [0.1, 0.2]})
    assert "0/2" in capsys.readouterr().err


MANY = np.linspace(0.1, 1, 1000)


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ({}, {}, "axes is empty"),
        ("alpha", {}, "axes must be a dictionary"),
        ({"alfa": [0.1]}, {}, "did you mean 'alpha'"),
        ({"alpha": []}, {}, "has no values"),
        ({"alpha": 0.5}, {}, "must be a list of numbers"),
        ({"alpha": ["a"]}, {}, "must be a list of numbers"),
        ({"alpha": np.ma.masked_equal([0.1, 0.2], 0.2)}, {}, "1 masked entry"),
        ({"x": [1]}, {"p": np.ma.masked_equal([0.1, 0.2], 0.2)}, "1 masked entry"),
        ({"gammas": [0.1, 0.2]}, {}, "as in 'gammas.0'"),
        ({"gammas": [[0.1, 0.2], [0.1]]}, {}, "arrays of shape"),
        ({"claim": [rq.Constant(0)]}, {}, "whole part"),
        ({"theta": [0.1], "market.theta": [0.2]}, {}, "same parameter"),
        ([{"x": 1}, {"r": 0}], {}, "same parameters"),
        ({"x": [1]}, {"p": [50]}, "p must be a probability"),
        ({"x": [1]}, {"out": "a.csv"}, "ends in .zarr"),
        ({"x": [1]}, {"executor": 4}, "executor must be"),
        ({"x": [1]}, {"chunk_size": 0}, "chunk_size must be"),
        ({"x": [1]}, {"solver": "fast"}, "solver must be"),
        ({"x": MANY, "r": MANY, "T": MANY}, {}, "limit in memory is 4 GiB"),
        ({"x": MANY, "r": MANY, "T": MANY, "theta": MANY}, {}, "limit is 1,000,000,000"),
    ],
)
def test_bad_input_is_refused_at_once(axes, options, message):
    with pytest.raises(ValueError, match=message):
        rq.sweep(BASE, axes, **options)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rq.save(BASE, "problem.toml")
    return lambda line: (main(["sweep", "problem.toml", *line.split()]), *capsys.readouterr())


def test_the_command_writes_the_same_table_from_memory_and_from_a_store(command, tmp_path):
    line = f"--vary alpha=0:1:21 --vary theta=0.1,0.25 --p {','.join(map(str, P))} "
    line += "--derivatives alpha,theta,x "
    assert command(line + "--out a.csv --plot a.png") == (0, "Solved 42 of 42; wrote a.csv\n", "")
    table, wanted = pd.read_csv("a.csv"), expected("paper_alpha_025")
    assert table["alpha"].tolist()[::2] == [i / 20 for i in range(21)]
    row = table.query("alpha == 0.25 and theta == 0.25").iloc[0]
    assert row["value"] == pytest.approx(wanted["value"], rel=1e-8) and row["status"] == "success"
    assert row[f"wealth[p={P[-1]}]"] == pytest.approx(wanted["quantile"][-1], rel=1e-7)
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert command(line + "--out a.zarr")[0] == 0
    stored = xr.open_zarr("a.zarr")["d_value_d_x"].values.ravel()
    np.testing.assert_allclose(stored, table["d_value_d_x"], rtol=1e-14)


def test_the_command_reads_scenarios_and_reports_failures(command, tmp_path):
    (tmp_path / "rows.csv").write_text("Alpha ;Theta\n0,25;0,25\n1,5;0,3\n")
    status, out, err = command("--scenarios rows.csv --json")
    report = json.loads(out)
    assert (status, report["members"], report["failed"]) == (0, 2, 1) and "1 of 2" in err
    assert report["results"]["value"] == [pytest.approx(expected("paper_alpha_025")["value"]), None]
    assert report["results"]["status"] == ["success", "invalid_input"]
    assert "invalid_input" in command("--scenarios rows.csv")[1]
    assert command("--scenarios rows.csv --out rows.csv")[0] == 2
    assert command("--vary alpha=2,3")[0] == 2
    assert "and 10 more rows" in command("--vary x=1:100:50:log")[1]


def test_the_command_keeps_dates_and_a_budget_that_looks_like_row_numbers(command, tmp_path):
    rows = [f"{2000 + x}-01-31,0.3,{x}" for x in range(1, 61)]
    (tmp_path / "rows.csv").write_text("\n".join(["date,alpha,x", *rows]))
    results = json.loads(command("--scenarios rows.csv --json")[1])["results"]
    assert results["x"] == list(range(1, 61)) and results["scenario"][0] == "2001-01-31"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--vary alpha", "NAME=VALUES"),
        ("--vary alpha=0:1:0.1", "whole COUNT"),
        ("--vary alpha=0:1:0", "COUNT from 1"),
        ("--vary x=0:1:5:log", "one sign"),
        ("--vary x=1 --vary x=2", "twice"),
        ("--vary x=1 --out a.xlsx", ".csv or .zarr"),
        ("--vary x=1 --out nowhere/a.zarr", "does not exist"),
    ],
)
def test_the_command_names_mistakes(command, line, message):
    status, out, err = command(line)
    assert (status, out) == (2, "") and message in err
