"""Problem files: one key per constructor argument, and a `kind` that names the class."""

import dataclasses
import functools
import re
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer

from .._model.constraints import Cap, ExpectedShortfall, Floor, Leverage, ValueAtRisk
from .._model.dependence.correlation import Correlation
from .._model.distributions.amounts import Lomax, Weibull
from .._model.distributions.compound.law import Compound
from .._model.distributions.elementary import Constant, LogNormal, TruncatedNormal, Uniform
from .._model.distributions.gamma import Gamma
from .._model.distributions.loss import Loss
from .._model.distributions.net import Net
from .._model.distributions.samples import Empirical
from .._model.distributions.score_table import ScoreTable
from .._model.distributions.tabulated import Tabulated
from .._model.markets.base import BlackScholes, Kernel
from .._model.markets.multi_asset import MultiAsset
from .._model.part import Part
from .._model.problem import Problem
from .._model.utilities import Power, WeightedExponential
from . import documents, sources
from .atomic import PathLike, write_text
from .keys import check_keys, flag, numbers
from .text import decode, naming, read_bytes, suggestion
from .versions import check_version, least_version

Kinds = dict[str, type[Part]]

# A new class needs only its line here. Its keys are its fields, and each field's annotation says
# whether it takes numbers, true or false, or another part.
KINDS: Kinds = {
    # Utilities
    "weighted_exponential": WeightedExponential,
    "power": Power,
    # Distributions
    "constant": Constant,
    "uniform": Uniform,
    "truncated_normal": TruncatedNormal,
    "lognormal": LogNormal,
    "empirical": Empirical,
    "tabulated": Tabulated,
    "gamma": Gamma,
    "weibull": Weibull,
    "lomax": Lomax,
    "loss": Loss,
    "net": Net,
    "compound": Compound,
    "score_table": ScoreTable,
    # Markets
    "black_scholes": BlackScholes,
    "multi_asset": MultiAsset,
    "kernel": Kernel,
    # Constraints
    "floor": Floor,
    "cap": Cap,
    "value_at_risk": ValueAtRisk,
    "expected_shortfall": ExpectedShortfall,
    "leverage": Leverage,
    # Dependence
    "correlation": Correlation,
}


def load(path: PathLike) -> Problem:
    """Read a problem from a TOML or JSON file.

    Args:
        path: The file. Names of data files inside it are relative to its folder.

    Returns:
        The problem, with any data read into it.

    Raises:
        ValueError: If the file or its data have a fault. The message names the key or the row.

    Example:
        >>> rq.save(problem, "base.toml")
        >>> float(rq.load("base.toml").alpha)
        0.25
    """
    document = read_document(path)
    with naming(path):
        return from_dict(document, Path(path).parent)


def save(problem: Problem, path: PathLike) -> None:
    """Write a problem to a file that `load` and the commands read.

    The file stands alone: it holds a sample's values, and not the name of the file they came from.

    Args:
        problem: One problem, made of this library's classes.
        path: A name that ends in `.toml` or `.json`. An existing file is replaced atomically.

    Example:
        >>> rq.save(problem.replace(x=10), "richer.json")
        >>> float(rq.load("richer.json").x)
        10.0
    """
    write_text(path, documents.render(to_dict(problem), Path(path).suffix))


def from_dict(d: Mapping[str, Any], base: PathLike = ".") -> Problem:
    """Build a problem from a dictionary. Choose this over `load` when it is already in memory.

    Args:
        d: The keys and values of a problem file.
        base: The folder that the names of data files start from.

    Returns:
        The problem.

    Example:
        >>> described = rq.to_dict(problem) | {"claim": {"kind": "constant", "value": 1}}
        >>> float(rq.from_dict(described).claim.value)
        1.0
    """
    if not isinstance(d, Mapping):
        raise ValueError(f"a problem must be a table of keys and values, got {d!r:.80}")
    check_version(d.get("version", 1))
    return Problem(**_arguments(Problem, d, "", base, ["version"]))


def to_dict(problem: Problem) -> dict[str, Any]:
    """Describe a problem in plain dictionaries, lists and numbers, which `from_dict` reads.

    Args:
        problem: One problem, made of this library's classes.

    Returns:
        What `save` would write. Optional arguments that hold their defaults are left out.

    Example:
        >>> rq.to_dict(problem)["claim"]
        {'kind': 'uniform', 'low': 0.0, 'high': 2.0}
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, got {problem!r:.80}")
    if np.ndim(problem.x):
        raise ValueError("the problem is a batch; a problem file holds one problem")
    fields = _fields(problem)
    return {"version": least_version(fields), **fields}


def read_document(path: PathLike) -> Any:
    """The content of a problem file, unchecked."""
    content = read_bytes(path)
    with naming(path):
        return documents.parse(decode(content), Path(path).suffix)


def build(value: Any, where: str, base: PathLike) -> Any:
    """What `value` stands for at the dotted path `where`: a part, the constraints, or numbers."""
    steps = where.split(".")
    key = steps[-2] if steps[-1].isdecimal() and len(steps) > 1 else steps[-1]
    if steps[-1] == "constraints":
        entries = value if isinstance(value, list | tuple) else [value]
        return tuple(build(entry, f"{where}.{i}", base) for i, entry in enumerate(entries))
    meaning = _meaning(key)
    if meaning.kinds and (isinstance(value, Mapping) or not meaning.takes_numbers):
        return _part(value, meaning.kinds, where, base)
    return flag(value, where) if meaning.is_flag else numbers(value, where)


class _Meaning(NamedTuple):
    """What may stand under a key."""

    kinds: Kinds
    takes_numbers: bool
    is_flag: bool


@functools.cache
def _meaning(key: str) -> _Meaning:
    """Read from the annotation of every field called `key`; each class then checks its own."""
    types = [
        each
        for owner in (Problem, *KINDS.values())
        if key in {field.name for field in dataclasses.fields(owner)}
        for each in _types_in(typing.get_type_hints(owner)[key])
    ]
    families = tuple(each for each in types if issubclass(each, Part))
    kinds = {kind: part for kind, part in KINDS.items() if issubclass(part, families)}
    return _Meaning(kinds, takes_numbers=len(families) < len(types), is_flag=bool in types)


def _types_in(annotation: Any) -> list[type]:
    """The classes in an annotation such as `A | None` or `tuple[A, ...]`."""
    if inner := typing.get_args(annotation):
        return [each for argument in inner for each in _types_in(argument)]
    return [annotation] if isinstance(annotation, type) and annotation is not type(None) else []


def _part(table: Any, kinds: Kinds, where: str, base: PathLike) -> Part:
    choices = ", ".join(kinds)
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table with a kind ({choices}), got {table!r:.80}")
    if "kind" not in table:
        raise ValueError(f"{where} needs a kind, one of {choices}")
    kind = table["kind"]
    if _letters(kind) == "scipy" and Empirical in kinds.values():
        return sources.scipy_law(table, where)
    part = {_letters(name): part for name, part in kinds.items()}.get(_letters(kind))
    if part is None:
        raise ValueError(
            f"unknown {where}.kind {kind!r:.80}{suggestion(kind, kinds)}; the kinds are {choices}"
        )
    if part is Empirical:
        return sources.sample(table, where, base)
    if part is Compound and table.keys() & {"file", "rates"}:
        return sources.events(table, where, base)
    if part is MultiAsset and table.keys() & {"prices", "returns"}:
        return sources.estimated_market(table, where, base)
    arguments = _arguments(part, table, where, base, ["kind"])
    with sources.blaming(where, part):
        return part(**arguments)


def _letters(kind: object) -> str:
    return re.sub(r"[\s_-]", "", str(kind).lower())


def _arguments(
    part: type[Part], table: Mapping[str, Any], where: str, base: PathLike, others: list[str]
) -> dict[str, Any]:
    fields = [field for field in dataclasses.fields(part) if field.init]
    needed = [field.name for field in fields if _default(field) is dataclasses.MISSING]
    check_keys(table, [*others, *(field.name for field in fields)], where, needed)
    given = [field.name for field in fields if table.get(field.name) is not None]
    return {name: build(table[name], f"{where}.{name}".lstrip("."), base) for name in given}


def _default(field: dataclasses.Field) -> Any:
    has_factory = field.default_factory is not dataclasses.MISSING
    return field.default_factory() if has_factory else field.default  # pyright: ignore


def _fields(part: Part) -> dict[str, Any]:
    """The fields of `part`, without those at their defaults: a new field changes no old file."""
    described = {}
    for field in dataclasses.fields(part):
        if field.init:
            value, default = _describe(getattr(part, field.name)), _default(field)
            always = default is dataclasses.MISSING or field.name == "constraints"
            if always or value != _describe(default):
                described[field.name] = value
    return described


def _describe(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_describe(entry) for entry in value]
    if isinstance(value, Tracer):
        raise ValueError("a problem cannot be written inside jit, vmap or grad")
    if not isinstance(value, Part):
        return np.asarray(value).tolist()
    for kind, part in KINDS.items():
        if type(value) is part:
            return {"kind": kind, **_fields(value)}
    raise ValueError(
        f"a problem file cannot hold a {type(value).__name__}; the kinds are {', '.join(KINDS)}"
    )
