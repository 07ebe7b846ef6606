import json
import math
import os
from pathlib import Path

import equinox as eqx
import jax
import pytest
from reference import CASES

import robustq as rq
from robustq._io import problems
from robustq._io.atomic import replacing, write_text
from robustq._model.part import FINITE, parameter

BASE = CASES["paper_base"]["problem"]
TOML = """\
# Schäden in €
alpha = 0.25
x = 7.66
utility = {kind = "weighted_exponential", weights = [950, 950], gammas = [0.01, 0.012]}
market = {kind = "black_scholes", r = 0.02, theta = 0.25, T = 1}
[claim]
"""
UNIFORM = 'kind = "uniform"\nlow = 0\nhigh = 2\n'


def every_kind():
    base = rq.from_dict(BASE)
    constraints = [
        rq.Floor(1),
        rq.Floor(rq.LogNormal(0, 0.1)),
        rq.Cap(40),
        rq.ValueAtRisk(0.1, 5),
        rq.ExpectedShortfall(0.1, 4),
    ]
    return [
        base.replace(constraints=constraints, utility=rq.Power(1 / 3)),
        base.replace(claim=rq.TruncatedNormal(0, 1, -math.inf, math.inf), sigma=0.2),
        base.replace(claim=rq.Empirical([1e-300, 0.1], [1, 3])),
        base.replace(claim=rq.Tabulated([0, 1], [2, 3]), market=rq.Kernel(rq.Constant(0.9))),
        base.replace(market=rq.MultiAsset(0.02, [0.05, 0.06], [[0.2, 0], [0.1, 0.3]], 2)),
    ]


@pytest.mark.parametrize("suffix", [".toml", ".JSON"])
def test_every_kind_survives_saving_exactly(tmp_path, suffix):
    path = tmp_path / f"problem{suffix}"
    for problem in every_kind():
        rq.save(problem, path)
        assert eqx.tree_equal(rq.load(path), problem)
        assert "Infinity" not in path.read_text()
    assert list(tmp_path.iterdir()) == [path]


def test_the_dictionary_is_the_reference_format():
    for case in CASES.values():
        if "file" not in case["problem"]["claim"]:
            assert rq.to_dict(rq.from_dict(case["problem"])) == {"version": 1, **case["problem"]}


@pytest.mark.parametrize("kind", ["lognormal", "log_normal", "LogNormal"])
def test_a_kind_may_be_spelled_like_its_class(kind):
    problem = rq.from_dict(BASE | {"claim": {"kind": kind, "mu": 0, "sigma": 1}})
    assert isinstance(problem.claim, rq.LogNormal)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", [TOML + UNIFORM, json.dumps(BASE, indent=1)], ids=["toml", "json"])
def test_files_as_notepad_saves_them(tmp_path, text, encoding):
    path = tmp_path / "problem.txt"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert eqx.tree_equal(rq.load(path), rq.from_dict(BASE))


@pytest.mark.parametrize("file", ['"data/losses.csv"', r"'data\losses.csv'"])
def test_a_sample_is_read_beside_the_file_with_the_reader_options(tmp_path, file):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "losses.csv").write_text("year;Loss\n2020;1.234\n2020;2.500\n")
    claim = f'kind = "empirical"\nfile = {file}\ncolumn = "loss"\nscale = -2\ndecimal = ","'
    write_text(tmp_path / "problem.toml", TOML + claim)
    assert rq.load(tmp_path / "problem.toml").claim.values.tolist() == [-2468, -5000]


def empirical(**keys):
    return {"claim": {"kind": "empirical", **keys}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alhpa": 1}, "unknown key 'alhpa'.*did you mean 'alpha'"),
        ({"alpha": 1.5}, "alpha must be a number from 0 to 1, got 1.5"),
        ({"alpha": True}, "alpha takes numbers"),
        ({"alpha": "0.5"}, "without quotes"),
        ({"x": None}, "needs x"),
        ({"x": math.nan}, "x must be"),
        ({"x": 10**400}, "x must be"),
        ({"version": 3}, "needs a newer robustq"),
        ({"claim": 3}, "claim must be a table"),
        ({"claim": {"low": 0}}, "claim needs a kind"),
        ({"claim": {"kind": "unifrom"}}, "did you mean 'uniform'"),
        ({"claim": {"kind": "power", "gamma": 2}}, "unknown claim.kind"),
        ({"claim": {"kind": "uniform", "low": 0}}, "claim needs high"),
        ({"claim": {"kind": "uniform", "low": 3, "high": 2}}, "claim: low must not exceed high"),
        ({"market": BASE["market"] | {"t": 1}}, "did you mean 'T'"),
        ({"market": BASE["market"] | {"x": 1}}, "belongs at the top"),
        ({"utility": BASE["utility"] | {"gammas": [1]}}, "same length"),
        ({"utility": BASE["utility"] | {"gammas": [1, None]}}, "utility.gammas takes numbers"),
        ({"utility": BASE["utility"] | {"gammas": [1, [2]]}}, "list of numbers"),
        ({"constraints": [{"kind": "cap"}]}, "constraints.0 needs wealth"),
        ({"constraints": [{"kind": "cap", "wealth": BASE["claim"]}]}, "wealth must be one number"),
        (empirical(), "either values, or a file"),
        (empirical(values=[]), "empty"),
        (empirical(values=[1], colum="a"), "did you mean 'column'"),
        (empirical(values=[1], sheet="a"), "values are given"),
        (empirical(values=[1], scale="-1"), "scale must be"),
        (empirical(file="absent.csv"), "there is no file absent.csv"),
        (empirical(file="."), "cannot read"),
        (empirical(file="data\new.csv"), "forward slashes"),
    ],
)
def test_bad_descriptions(changes, message):
    with pytest.raises(ValueError, match=message):
        rq.from_dict(BASE | changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x = 1\nalpha = 0,25", "line 2.*decimal point"),
        ("alpha = .25", "a digit on each side"),
        ("kind = “uniform”", "straight quotes"),
        ("kind = uniform", "needs quotes"),
        ('file = "C:\\data\\a.csv"', "forward slashes"),
        ('{"x": 1, "x": 2}', "given twice"),
        ('{"x": 1,\n}', "no comma"),
        ("x = " + "[" * 5000, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_slips_of_syntax_get_advice(tmp_path, text, message):
    write_text(tmp_path / "problem.toml", text)
    with pytest.raises(ValueError, match=f"problem.toml: .*{message}"):
        rq.load(tmp_path / "problem.toml")


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    class Root(rq.AbstractUtility):
        def u(self, wealth):
            return wealth**0.5

    problem = rq.from_dict(BASE)
    with pytest.raises(ValueError, match="cannot hold a Root"):
        rq.to_dict(problem.replace(utility=Root()))
    with pytest.raises(ValueError, match="inside jit"):
        jax.eval_shape(rq.to_dict, problem)
    with pytest.raises(ValueError, match="must end in"):
        rq.save(problem, tmp_path / "problem.yaml")
    with pytest.raises(ValueError, match="does not exist"):
        rq.save(problem, tmp_path / "absent" / "problem.toml")


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    write_text(path, "old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept.txt", "old")]


@pytest.mark.skipif(os.name != "posix", reason="links and modes are POSIX's")
def test_a_write_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "private.txt", tmp_path / "link.txt"
    path.touch(mode=0o600)
    link.symlink_to(path)
    write_text(link, "new")
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(
    ("name", "x", "claim"),
    [
        ("constrained.toml", 100, lambda: rq.Empirical([-90, -40, -5], [0.6, 0.3, 0.1])),
        ("kernel.json", 7.66, lambda: rq.TruncatedNormal(1, 0.5, 0, math.inf)),
    ],
)
def test_files_of_the_first_release_open_and_are_written_back_unchanged(tmp_path, name, x, claim):
    original = Path(__file__).parents[1] / "data" / "version_1" / name
    problem = rq.load(original)
    assert problem.x == x and eqx.tree_equal(problem.claim, claim())
    rq.save(problem, tmp_path / name)
    assert (tmp_path / name).read_text() == original.read_text()


class Shifted(rq.AbstractDistribution):
    original: rq.AbstractDistribution
    shift: jax.Array = parameter(FINITE, default=0.0)
    ceiling: jax.Array = parameter(FINITE._replace(includes_high=True), default=1.0)
    rounded: bool = eqx.field(static=True, default=False, kw_only=True)

    def quantile(self, p):
        return self.original.quantile(p) + self.shift


def test_a_new_class_needs_only_its_line_in_the_table_of_kinds(tmp_path, monkeypatch):
    monkeypatch.setitem(problems.KINDS, "shifted", Shifted)
    monkeypatch.setattr(problems, "_meaning", problems._meaning.__wrapped__)
    claim = {"kind": "shifted", "original": BASE["claim"], "ceiling": math.inf, "rounded": True}
    problem = rq.from_dict(BASE | {"claim": claim})
    assert rq.to_dict(problem) == BASE | {"version": 2, "claim": claim}
    rq.save(problem, tmp_path / "new.json")
    assert eqx.tree_equal(rq.load(tmp_path / "new.json"), problem)
    with pytest.raises(ValueError, match=r"claim\.rounded must be true or false"):
        rq.from_dict(BASE | {"claim": claim | {"rounded": "false"}})
    with pytest.raises(ValueError, match=r"claim\.original must be a table with a kind"):
        rq.from_dict(BASE | {"claim": claim | {"original": 3}})
