"""Problem files: one key per constructor argument, and a `kind` that names the class."""

import dataclasses
import functools
import math
import re
import typing
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer

from .._model.constraints import Cap, ExpectedShortfall, Floor, ValueAtRisk
from .._model.distributions.elementary import Constant, LogNormal, TruncatedNormal, Uniform
from .._model.distributions.samples import Empirical
from .._model.distributions.tabulated import Tabulated
from .._model.markets.base import BlackScholes, Kernel
from .._model.markets.multi_asset import MultiAsset
from .._model.part import Part
from .._model.problem import Problem
from .._model.utilities import Power, WeightedExponential
from . import documents
from .atomic import PathLike, write_text
from .tables.reading import read_column
from .text import decode, naming, read_bytes, suggestion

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
    # Markets
    "black_scholes": BlackScholes,
    "multi_asset": MultiAsset,
    "kernel": Kernel,
    # Constraints
    "floor": Floor,
    "cap": Cap,
    "value_at_risk": ValueAtRisk,
    "expected_shortfall": ExpectedShortfall,
    # Dependence
}

LATEST_VERSION = 2

# The keys of the problem, and of each kind, that version 1 has. A file that needs any other says
# version 2, so that a release that knows only version 1 asks for an upgrade.
_VERSION_1 = {
    "problem": "utility claim market alpha x constraints",
    "weighted_exponential": "weights gammas",
    "power": "gamma",
    "constant": "value",
    "uniform": "low high",
    "truncated_normal": "mean std low high",
    "lognormal": "mu sigma",
    "empirical": "values weights",
    "tabulated": "probabilities values",
    "black_scholes": "r theta T sigma",
    "multi_asset": "r b sigma T times",
    "kernel": "distribution",
    "floor": "wealth",
    "cap": "wealth",
    "value_at_risk": "level wealth",
    "expected_shortfall": "level wealth",
}

_READER_KEYS = ("sheet", "decimal", "header", "encoding")
SAMPLE_KEYS = ("file", "column", "scale", *_READER_KEYS)
"""The keys of an `empirical` table that are no arguments of `Empirical`."""


def load(path: PathLike) -> Problem:
    """Read a problem from a TOML or JSON file. Paths inside it are relative to the file."""
    document = read_document(path)
    with naming(path):
        return from_dict(document, Path(path).parent)


def read_document(path: PathLike) -> Any:
    """The content of a problem file, unchecked."""
    content = read_bytes(path)
    with naming(path):
        return documents.parse(decode(content), Path(path).suffix)


def save(problem: Problem, path: PathLike) -> None:
    """Write `problem` to a `.toml` or `.json` file, with any sample's values in it."""
    write_text(path, documents.render(to_dict(problem), Path(path).suffix))


def from_dict(d: Mapping[str, Any], base: PathLike = ".") -> Problem:
    """The problem that `d` describes in the format of a problem file; paths start from `base`."""
    if not isinstance(d, Mapping):
        raise ValueError(f"a problem must be a table of keys and values, got {d!r:.80}")
    version = d.get("version", 1)
    if _numbers(version, "version") not in range(1, LATEST_VERSION + 1):
        raise ValueError(
            f"version {version!r} is not known: this robustq reads versions 1 to {LATEST_VERSION}; "
            f"a later version needs a newer robustq"
        )
    return Problem(**_arguments(Problem, d, "", base, ["version"]))


def to_dict(problem: Problem) -> dict[str, Any]:
    """`problem` as plain dictionaries, lists and numbers, which `from_dict` reads."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, got {problem!r:.80}")
    if np.ndim(problem.x):
        raise ValueError("the problem is a batch; a problem file holds one problem")
    fields = _fields(problem)
    return {"version": 1 if _fits_version_1(fields) else LATEST_VERSION, **fields}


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
    if meaning.is_flag:
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{where} must be true or false, without quotes, got {value!r:.80}")
        return bool(value)
    return _numbers(value, where)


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
    part = {_letters(name): part for name, part in kinds.items()}.get(_letters(kind))
    if part is None:
        raise ValueError(
            f"unknown {where}.kind {kind!r:.80}{suggestion(kind, kinds)}; the kinds are {choices}"
        )
    if part is Empirical:
        _check_keys(table, ["kind", "values", "weights", *SAMPLE_KEYS], where)
        table = _with_sample(table, where, base)
    arguments = _arguments(part, table, where, base, ["kind"])
    try:
        return part(**arguments)
    except ValueError as error:
        raise ValueError(f"{where}: {str(error).removeprefix(f'{part.__name__}: ')}") from None


def _letters(kind: object) -> str:
    return re.sub(r"[\s_-]", "", str(kind).lower())


def _arguments(
    part: type[Part], table: Mapping[str, Any], where: str, base: PathLike, others: list[str]
) -> dict[str, Any]:
    fields = [field for field in dataclasses.fields(part) if field.init]
    _check_keys(table, [*others, *(field.name for field in fields)], where)
    given = [field.name for field in fields if table.get(field.name) is not None]
    missing = [f.name for f in fields if f.name not in given and _default(f) is dataclasses.MISSING]
    if missing:
        raise ValueError(f"{where or 'the problem'} needs {' and '.join(missing)}")
    return {name: build(table[name], f"{where}.{name}".lstrip("."), base) for name in given}


def _check_keys(table: Mapping[str, Any], known: Collection[str], where: str) -> None:
    for key in table:
        if key not in known:
            hint = suggestion(key, known)
            if key in ("alpha", "x", "version", "constraints", "dependence"):
                hint = " (it belongs at the top of the file, above the first [table])"
            raise ValueError(
                f"unknown key {key!r} in {where or 'the problem'}{hint}; "
                f"the keys are {', '.join(known)}"
            )


def _numbers(value: Any, where: str) -> Any:
    if isinstance(value, list | tuple):
        return [entry if type(entry) is float else _numbers(entry, where) for entry in value]
    if isinstance(value, str) and re.fullmatch(r"[-+]?inf(inity)?", value, re.IGNORECASE):
        return float(value)
    if isinstance(value, str | bool | Mapping | None):
        hint = ", without quotes" if re.fullmatch(r"[-+.\deE ]+", str(value)) else ""
        if re.search(r"\d,\d|%", str(value)):
            hint = ", written as in 1200.5"
        raise ValueError(f"{where} takes numbers{hint}, got {value!r:.80}")
    return value


def _with_sample(table: Mapping[str, Any], where: str, base: PathLike) -> dict[str, Any]:
    """An `empirical` table with its file read and its scale applied."""
    if ("file" in table) == ("values" in table):
        raise ValueError(f"{where} needs either values, or a file and its column")
    scale = table.get("scale", 1)
    if isinstance(scale, bool) or not isinstance(scale, int | float) or not math.isfinite(scale):
        raise ValueError(f"{where}.scale must be one finite number, got {scale!r:.80}")
    if "file" in table:
        options = {key: table[key] for key in _READER_KEYS if key in table}
        values = read_column(_locate(table["file"], where, base), table.get("column"), **options)
    else:
        for key in ("column", *_READER_KEYS):
            if key in table:
                raise ValueError(f"{where}.{key} is for reading a file, but values are given")
        values = _numbers(table["values"], f"{where}.values")
    try:
        values = values if scale == 1 else scale * np.asarray(values, float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{where}.values must be a list of numbers, got {values!r:.80}") from None
    return {"values": values, "weights": table.get("weights")}


def _locate(file: Any, where: str, base: PathLike) -> Path:
    if not isinstance(file, str | Path) or not str(file).strip():
        raise ValueError(f"{where}.file must be a file name, got {file!r:.80}")
    name = str(file).strip()
    if re.search(r"[\0-\x1f]", name):
        raise ValueError(
            f"{where}.file is {name!r}, as a backslash in quotes starts an escape; "
            f"write the path with forward slashes"
        )
    if name.startswith("~/"):
        return Path(name)
    path = Path(base) / name
    return path if "\\" not in name or path.exists() else Path(base) / name.replace("\\", "/")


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


def _fits_version_1(described: Any) -> bool:
    if isinstance(described, list):
        return all(_fits_version_1(entry) for entry in described if isinstance(entry, dict))
    if not isinstance(described, dict):
        return True
    keys = _VERSION_1.get(described.get("kind", "problem"))
    if keys is None or not described.keys() <= {"kind", *keys.split()}:
        return False
    return all(map(_fits_version_1, described.values()))
