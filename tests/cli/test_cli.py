"""The frame of the command line, `init` and `solve`. Solves share their structure."""

import argparse
import json
import os
import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
from reference import CASES, expected
from scipy import stats

import robustq as rq
from robustq._cli import options, output, runtime
from robustq._cli.main import _COMMANDS, main


@pytest.fixture(autouse=True)
def in_a_folder_with_a_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rq.save(rq.from_dict(CASES["var"]["problem"]).replace(sigma=0.2), "var.toml")


def report(capsys, *settings):
    assert main(["solve", "var.toml", "--json", *(f"--set={each}" for each in settings)]) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    return json.loads(printed.out)


def test_solve_reports_the_reference_values_and_what_the_constraint_costs(capsys):
    found, free = report(capsys), expected("paper_base")
    for name in ("value", "multiplier", "certainty_equivalent", "worst_case", "best_case"):
        assert found[name] == pytest.approx(expected("var")[name], rel=1e-6)
    (constraint,) = found["constraints"]
    assert constraint["binds"]
    assert constraint["certainty_equivalent_cost"] == pytest.approx(
        free["certainty_equivalent"] - expected("var")["certainty_equivalent"], rel=1e-5
    )
    assert found["chance_of_nothing"] == pytest.approx(0.1, rel=1e-9)  # the jump at the level
    assert [row["level"] for row in found["expected_shortfall"]] == [0.01, 0.05, 0.1]


def test_a_slack_constraint_costs_nothing_and_holdings_spend_the_budget(capsys):
    found = report(capsys, "wealth=0")
    assert not found["constraints"][0]["binds"]
    assert found["constraints_cost"] == 0
    stock = expected("paper_base")["exposure"] * 0.25 / 0.2
    assert found["holdings"]["stocks"] == pytest.approx([stock], rel=1e-6)
    assert found["holdings"]["bond"] == pytest.approx(7.66 - stock, rel=1e-5)
    assert "borrowing" in found["holdings_note"]
    assert "short" in report(capsys, "theta=-0.25")["holdings_note"]
    assert report(capsys, "x=1000")["holdings_note"] is None


def test_the_summary_for_people_and_its_picture(capsys, tmp_path):
    assert main(["solve", "var.toml", "--level", "0.005", "--plot", "var.svg"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    equivalent = expected("var")["certainty_equivalent"]
    for start in (f"Certainty equivalent {equivalent:.6g}", "0.5% 0 0.005 0.005", "Bond"):
        assert any(line.startswith(start) for line in lines), start
    assert (tmp_path / "var.svg").read_text().count('id="axes_') >= 3


def test_an_infeasible_problem_exits_with_1(capsys):
    assert main(["solve", "var.toml", "--set", "x=1", "--json"]) == 1
    printed = capsys.readouterr()
    assert "ValueAtRisk" in printed.err
    price = 5 * np.exp(-0.02) * stats.norm.sf(stats.norm.ppf(0.1) + 0.25)
    assert json.loads(printed.out)["minimum_budget"] == pytest.approx(price, rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve var.tml", "did you mean 'var.toml'"),
        ("solve .", "cannot read"),
        ("solve --set alpha", "NAME=VALUE"),
        ("solve --set alpha=2", "from 0 to 1"),
        ("solve --set alpha=0,5", "alpha takes numbers"),
        ("solve --set alpah=0", "did you mean 'alpha'"),
        ("solve --set claim=3", "claim must be a table"),
        ("solve --level 5", "--level"),
        ("solve --plot picture", "ending in .png"),
        ("solve --plot absent/picture.png", "does not exist"),
        ("solve --unknown", "unrecognized"),
        ("init var.toml", "--force"),
        ("init problem.yaml", ".toml or .json"),
    ],
)
def test_bad_input_exits_with_2(capsys, arguments, message):
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert printed.out == ""


def test_a_missing_extra_is_named_before_the_work(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["solve", "absent.toml", "--plot", "picture.png"]) == 2
    assert "[plot]" in capsys.readouterr().err


def test_an_interrupt_is_quiet(capsys, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(runtime, "prepare", interrupt)
    assert main(["solve"]) == 130
    assert capsys.readouterr().err == "robustq: interrupted\n"


def read(file, *settings):
    return options.read_problem(argparse.Namespace(file=file, set=settings))


@pytest.mark.parametrize("name", ["problem.toml", "problem.json"])
def test_init_writes_the_base_case_which_is_also_the_default(name):
    assert main(["init", name]) == main(["init", name, "--force"]) == 0
    base = rq.from_dict(CASES["paper_base"]["problem"]).replace(sigma=0.2)
    assert eqx.tree_equal(rq.load(name), base, read(None))


def test_init_writes_an_insurer_with_synthetic_losses_and_replaces_nothing(tmp_path, capsys):
    losses, arguments = tmp_path / "synthetic-losses.csv", ["init", "--example", "insurer"]
    losses.write_text("mine")
    assert main(arguments) == 2 and "synthetic-losses.csv exists" in capsys.readouterr().err
    assert losses.read_text() == "mine" and not (tmp_path / "insurer.toml").exists()
    assert main([*arguments, "--force"]) == 0
    assert "robustq report insurer.toml --out" in capsys.readouterr().out
    sample = rq.load("insurer.toml").claim.amount.severity.gross.values
    assert sample.size == 600 and stats.kstest(sample, stats.pareto(1.5).cdf).pvalue > 0.05

    (tmp_path / "elsewhere").mkdir()
    assert main([*arguments, "elsewhere/mine.json"]) == 0
    assert eqx.tree_equal(rq.load("elsewhere/mine.json"), rq.load("insurer.toml"))


def test_set_gives_and_removes_a_dependence_and_forbids_short_sales():
    known = read(None, "best=0.1", 'dependence={kind="correlation", worst=0.4}')
    assert eqx.tree_equal(known.dependence, rq.Correlation(0.4, 0.1))
    rq.save(known.replace(market=rq.MultiAsset(0.02, [0.07], [[0.2]], 1)), "known.toml")
    changed = read("known.toml", "dependence=none", "long_only=true")
    assert changed.dependence is None and changed.market.long_only is True


def test_solve_names_the_stocks_of_a_file_of_prices(tmp_path, capsys):
    (tmp_path / "prices.csv").write_text("Gilts\n100\n104\n99\n103\n108\n")
    market = 'market={kind="multi_asset", prices="prices.csv", periods_per_year=1, r=0.01, T=1}'
    assert report(capsys, market)["stock_names"] == ["Gilts"]


def test_set_takes_numbers_lists_entries_and_parts():
    problem = read(
        None,
        "alpha=.5",
        "weights=[1, .5]",
        "gammas.1=3e-2",
        "mu=1",
        'claim={kind="lognormal", mu=0, sigma=1}',
        'constraints=[{kind="floor", wealth=2}]',
    )
    wanted = read(None).replace(
        alpha=0.5,
        utility=rq.WeightedExponential([1, 0.5], [0.01, 0.03]),
        claim=rq.LogNormal(1, 1),
        constraints=rq.Floor(2),
    )
    assert eqx.tree_equal(problem, wanted)


def test_set_reaches_the_sample_and_missing_cells_are_noted(tmp_path, capsys):
    claim = {"kind": "empirical", "file": "absent.csv", "column": "loss"}
    (tmp_path / "sample.json").write_text(json.dumps(CASES["var"]["problem"] | {"claim": claim}))
    (tmp_path / "new.csv").write_text("loss;paid\n1,234;1\n;2\n")
    assert read("sample.json", "file=new.csv", "column=paid", "scale=-1").claim.values[1] == -2
    settings = ["--set=file=new.csv", "--set=claim.decimal=,", "--set=x=-1"]
    assert main(["solve", "sample.json", *settings]) == 2
    assert "robustq: note: " in capsys.readouterr().err


def test_json_has_no_tokens_that_json_lacks(capsys):
    output.print_json({"a": np.array([np.nan, -np.inf, 1]), "b": (np.float64(np.inf),)})
    assert json.loads(capsys.readouterr().out) == {"a": [None, None, 1], "b": [None]}


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from robustq._cli.main import main\n"
        f"assert not any(main([command, '--help']) for command in {list(_COMMANDS)})\n"
        "assert not {'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


@pytest.mark.skipif(os.name != "posix", reason="Windows reports a closed pipe otherwise")
def test_an_ascii_console_and_a_closed_pipe():
    command = [sys.executable, "-m", "robustq", "init", "--force", "α.toml"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (done.returncode, done.stderr) == (0, b"")
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_solve_as_users_compile_it():
    """On its own, and then on constants inside a program, which takes no compiler options."""
    script = (
        "import jax, robustq as rq; from robustq._cli.main import main\n"
        "main(['init', 'base.toml']); problem = rq.load('base.toml')\n"
        "jax.eval_shape(lambda: rq.solve(problem).value)\n"
        "main(['solve', '--json'])"
    )
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_COMP"))}
    printed = subprocess.check_output([sys.executable, "-c", script], env=settings, text=True)
    found = json.loads(printed[printed.index("{") :])
    assert found["multiplier"] == pytest.approx(expected("paper_base")["multiplier"], rel=1e-8)
