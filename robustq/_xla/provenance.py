"""Where a piece of Python code comes from, and what it names."""

import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

# Libraries whose functions depend only on their arguments, but for those in `_IMPURE_NAMES`.
_LIBRARIES = frozenset(
    """
    _abc _functools _operator abc builtins cmath collections copyreg dataclasses enum equinox
    functools itertools jax jaxlib jaxtyping math ml_dtypes numpy operator robustq scipy types
    typing
    """.split()  # noqa: SIM905
)
# Code that uses one of these names may read files, random numbers, or names made as it runs.
_IMPURE_NAMES = frozenset(
    """
    __builtins__ __dict__ __doc__ __getattribute__ __globals__ __import__ __subclasses__ attrgetter
    config datasets default_rng eval exec ffi fromfile fromregex genfromtxt getattr globals hasattr
    hash id input io load loadtxt locals memmap methodcaller open random read_column read_table rvs
    tree_deserialise_leaves vars
    """.split()  # noqa: SIM905
)


def is_library(module: str) -> bool:
    """Whether the module of this name is robustq's or a known library's."""
    return module.partition(".")[0] in _LIBRARIES


def are_pure(names: Iterable[str]) -> bool:
    """Whether none of `names`, which may be dotted, is a way to read something unseen."""
    return all(_IMPURE_NAMES.isdisjoint(name.split(".")) for name in names)


def name_of(value: Any) -> str:
    return getattr(value, "__qualname__", None) or getattr(value, "__name__", "")


def importable_from(value: Any) -> str | None:
    """The module from which `value` can be imported by its own name, if there is one."""
    if not callable(value):
        return None
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    if not isinstance(module, str) or not isinstance(name := name_of(value), str):
        return None
    found: Any = sys.modules.get(module)
    for step in name.split("."):
        found = getattr(found, step, None)
    return module if found is value else None


@functools.lru_cache(maxsize=1024)
def globals_read(code: types.CodeType) -> tuple[str, ...]:
    """The global names in `code` and in the functions defined inside it."""
    loads = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
    names = {step.argval for step in dis.get_instructions(code) if step.opname in loads}
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names.update(globals_read(constant))
    return tuple(sorted(names))


@functools.lru_cache(maxsize=1024)
def modules_imported(code: types.CodeType) -> tuple[str, ...]:
    return tuple(step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")


@functools.cache
def file_digest(file: str) -> str:
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:
        return ""
