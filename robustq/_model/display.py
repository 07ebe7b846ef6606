"""Short reprs that show an object's numbers. They use NumPy alone, so they compile nothing."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax.core import Tracer

MOST_SHOWN = 9
"""An array with more entries than a 3 × 3 matrix shows only its first few, and its size."""

_FIRST_FEW = 3
_LINE = 88  # A longer repr takes a line for each argument.


def repr_of_fields(module: eqx.Module) -> str:
    """`module` as the call that makes it, without the arguments that hold their defaults."""
    values = vars(module)
    arguments = {
        field.name: shown(values[field.name])
        for field in dataclasses.fields(module)
        if field.repr and field.name in values and not _is_default(values[field.name], field)
    }
    return call(type(module).__name__, arguments)


def call(name: str, arguments: Mapping[str, str]) -> str:
    """`name(key=text, ...)`."""
    return _enclosed(f"{name}(", [f"{key}={text}" for key, text in arguments.items()], ")")


def shown(value: Any, digits: int = 6) -> str:
    """Numbers to `digits` figures, a tracer by its shape, and anything else by its own repr."""
    if isinstance(value, Tracer):
        return f"<traced {' × '.join(map(str, value.shape))}>" if value.shape else "<traced>"
    if type(value) in (tuple, list):
        return _enclosed("[", [shown(entry, digits) for entry in value], "]")
    if not eqx.is_array(value) or not isinstance(value.dtype, np.dtype):
        return repr(value)
    array = np.asarray(value)
    if array.size <= MOST_SHOWN:
        return _nested(array.tolist(), digits)
    size = " × ".join(f"{length:,}" for length in array.shape)
    first = ", ".join(_nested(entry, digits) for entry in array.flat[:_FIRST_FEW].tolist())
    return f"[{first}, ... {size} values]"


def _nested(entries: Any, digits: int) -> str:
    if isinstance(entries, list):
        return f"[{', '.join(_nested(entry, digits) for entry in entries)}]"
    return f"{entries:.{digits}g}" if isinstance(entries, float) else repr(entries)


def _enclosed(opening: str, items: Sequence[str], closing: str) -> str:
    line = f"{opening}{', '.join(items)}{closing}"
    if len(line) <= _LINE and "\n" not in line:
        return line
    lines = "".join(f"{item},\n" for item in items)
    return f"{opening}\n{textwrap.indent(lines, '  ')}{closing}"


def _is_default(value: Any, field: dataclasses.Field[Any]) -> bool:
    default = field.default
    if eqx.is_array(value) and not isinstance(value, Tracer) and isinstance(default, int | float):
        return bool(np.all(np.asarray(value) == default))
    return value is default or (isinstance(value, tuple) and not value and default == ())
