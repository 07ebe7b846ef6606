"""Every example in the README and the docs runs, and every link between pages holds."""

import re
import shlex
from pathlib import Path

import jax
import pytest

import robustq as rq
from robustq._cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture
def usual_promotion():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


# These pages' examples have structures that no quick test compiles.
SLOW_PAGES = ("calibration", "constraints", "dependence", "markets", "shooting", "trading")


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=pytest.mark.slow) if p.stem in SLOW_PAGES else p for p in PAGES],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch, usual_promotion):
    """A page's blocks run in order. A data block that starts with `# name` becomes that file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "example"}
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    for language, code in blocks:
        assert language in ("python", "sh", "toml", "csv", "json", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("robustq "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
        elif named := re.match(r"# (\S+\.\w+)\n", code):
            Path(named[1]).write_text(code[named.end() :], "utf-8")


@each_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in rq.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert all(getattr(rq, name) for name in rq.__all__)
