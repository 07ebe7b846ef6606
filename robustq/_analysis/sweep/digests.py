"""Hashes of what decides a sweep's results, by which a store is known again.

They are part of the store's format: whatever has a digest today must keep it.
"""

import dataclasses
import dis
import hashlib
import inspect
import re
from collections.abc import Iterator
from types import CodeType
from typing import Any

import equinox as eqx
import jax
import numpy as np

# The fields with a default in the first stores. Any other default of robustq's is left out of a
# digest, so a class can gain an option and the stores of problems that do not use it still open.
_FIRST_OPTIONS = {
    "constraints",
    "max_steps",
    "resolution",
    "sigma",
    "times",
    "tolerance",
    "weights",
}


def digest_of_values(tree: Any) -> str:
    """A hash of the class names and numbers in `tree`, the same on any machine and version."""
    return _digest(
        jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)
    )


def _digest(node: Any) -> str:
    if isinstance(node, eqx.Module):
        content = [type(node).__name__, *_field_digests(node)]
    elif isinstance(node, list | tuple):
        content = [_digest(child) for child in node]
    elif isinstance(node, np.ndarray) and node.dtype != object:
        content = [node.shape, hashlib.sha256(node.tobytes()).hexdigest()]
    elif isinstance(node, np.ndarray):
        content = node.tolist()
    else:
        content = getattr(node, "__qualname__", node)
    return _hash(content)


def _hash(content: Any) -> str:
    without_addresses = re.sub(r" at 0x[0-9a-fA-F]+>", ">", repr(content))
    return hashlib.sha256(without_addresses.encode()).hexdigest()[:32]


def _field_digests(module: eqx.Module) -> Iterator[str]:
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if not _is_later_option(type(module), field):
            yield _digest(value)
        elif not np.array_equal(value, np.asarray(field.default)):
            yield _digest([field.name, value])


def _is_later_option(cls: type, field: dataclasses.Field) -> bool:
    """Whether robustq, and not a user's subclass, added this field after the first stores."""
    if field.default is dataclasses.MISSING or field.name in _FIRST_OPTIONS:
        return False
    owner = next(base for base in cls.__mro__ if field.name in inspect.get_annotations(base))
    return _is_ours(owner)


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "robustq"


def users_classes(node: Any) -> list[type]:
    """The classes of the user's own parts in `node`, and the user's classes that those extend."""
    if isinstance(node, list | tuple):
        return [cls for child in node for cls in users_classes(child)]
    if not isinstance(node, eqx.Module):
        return []
    own = [c for c in type(node).__mro__ if not _is_ours(c) and c not in eqx.Module.__mro__]
    return own + users_classes([getattr(node, field.name) for field in dataclasses.fields(node)])


def digest_of_methods(classes: list[type]) -> str:
    """A hash of the instructions in these classes' methods, for this version of Python only.

    It is of the code that runs, which the file may no longer hold. Comments, docstrings, layout and
    the file's name do not count. Nor does whatever the methods call or read outside the class.
    """
    methods = []
    for cls in classes:
        for name, attribute in sorted(vars(cls).items()):
            function = inspect.unwrap(getattr(attribute, "fget", attribute))
            # Special methods, such as __init__, are mostly written by the dataclass machinery.
            if inspect.isfunction(function) and not name.startswith("__"):
                methods.append((cls.__name__, name, _instructions(function.__code__)))
    return _hash(methods)


def _instructions(code: CodeType) -> list[tuple[str, Any]]:
    def operand(value: Any) -> Any:
        if isinstance(value, CodeType):
            return _instructions(value)
        return sorted(map(repr, value)) if isinstance(value, frozenset) else value

    return [(step.opname, operand(step.argval)) for step in dis.get_instructions(code)]
