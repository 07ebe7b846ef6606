"""Imports point one way, and the declared dependencies are the imported ones."""

import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def names(requirements):
    return {re.match(r"[\w-]+", each)[0].lower().replace("_", "-") for each in requirements}


def test_imports_keep_the_contracts_in_pyproject():
    script = "from importlinter.cli import lint_imports_command as main; main()"
    command = [sys.executable, "-c", script, "--no-cache"]
    linted = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert linted.returncode == 0 and "0 broken" in linted.stdout, linted.stdout + linted.stderr


def test_what_is_imported_is_declared_and_what_is_required_is_imported():
    graph = grimp.build_graph("robustq", include_external_packages=True, cache_dir=None)
    modules = {name.partition(".")[0] for name in graph.modules}
    modules -= {"robustq", *sys.stdlib_module_names}
    providers = packages_distributions()
    imported = names(providers.get(module, [module])[0] for module in modules)
    required, extras = names(PROJECT["dependencies"]), PROJECT["optional-dependencies"]
    optional = names(each for extra in extras.keys() - {"dev", "bench"} for each in extras[extra])
    assert imported - required - optional == set()
    # ml_dtypes is JAX's, and is listed only to rule out one release.
    assert required - imported == {"ml-dtypes"}
