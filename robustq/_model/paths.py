"""Naming a parameter by its dotted path: the one mechanism behind `replace`, sweeps and `--set`."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from .._numerics.arrays import as_array
from .._xla.compiled import compiled
from .part import FINITE, Domain, Part, Tree, check, fields_of, values_of, with_fields

Path = tuple[str, ...]


def _children(node: Any) -> dict[str, Any]:
    """What a path can lead to from `node`. Of the static fields, only flags can be named."""
    if isinstance(node, eqx.Module):
        values = values_of(node)
        return {
            name: values[name]
            for name, field in fields_of(type(node)).items()
            if not field.metadata.get("static") or isinstance(values[name], bool)
        }
    if isinstance(node, tuple | list):
        return {str(index): child for index, child in enumerate(node)}
    return {}


def _walk(node: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    for name, child in _children(node).items():
        yield (*path, name), child
        yield from _walk(child, (*path, name))


def parameters(root: Part) -> dict[str, jax.Array]:
    """Every array in `root`, by its full name."""
    return {".".join(path): node for path, node in _walk(root) if isinstance(node, jax.Array)}


def resolve(root: Part, name: str) -> Path:
    """The full path that `name` stands for. Trailing numbers pick an entry of an array."""
    steps = tuple(re.sub(r"\[(\d+)\]", r".\1", str(name).strip()).split("."))
    nodes = dict(_walk(root))
    length = len(steps)
    while length > 1 and steps[length - 1].isdecimal() and steps[:length] not in nodes:
        length -= 1
    ending, entry = steps[:length], steps[length:]
    matches = [path for path in nodes if path[-length:] == ending]
    # An option that was left out, or a flag, does not make a given parameter's name ambiguous.
    matches = [path for path in matches if not isinstance(nodes[path], bool | None)] or matches
    if ending in matches:
        matches = [ending]
    if len(matches) > 1:
        choices = " or ".join(".".join(path) for path in matches)
        raise ValueError(f"the parameter name {name!r} is ambiguous; write {choices}")
    if not matches:
        known = list(parameters(root))
        names = [*known, *(path[-1] for path in nodes)]
        nearest = difflib.get_close_matches(".".join(ending), names, n=1)
        hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
        raise ValueError(f"unknown parameter {name!r}{hint}; there are {', '.join(known)}")
    node = nodes[matches[0]]
    shape = node.shape if isinstance(node, jax.Array) else ()
    if len(entry) > len(shape) or any(int(i) >= n for i, n in zip(entry, shape, strict=False)):
        raise ValueError(f"{name!r} is out of range: {'.'.join(matches[0])} has no such entry")
    return (*matches[0], *entry)


def get(root: Part, name: str) -> jax.Array:
    """The value of the numeric parameter `name`."""
    node: Any = root
    for step in resolve(root, name):
        node = node[int(step)] if isinstance(node, jax.Array) else _children(node)[step]
    if not isinstance(node, jax.Array):
        kind = "a flag" if isinstance(node, bool) else "a whole part"
        reason = "is not set" if node is None else f"is {kind}, not a number"
        raise ValueError(f"{name!r} {reason}; the parameters are {', '.join(parameters(root))}")
    return node


def domain(root: Part, name: str) -> Domain:
    """The interval that the parameter `name` must stay in; any number if none is declared."""
    node: Any = root
    found = FINITE
    for step in resolve(root, name):
        if isinstance(node, jax.Array):
            break
        found = node.domains().get(step, FINITE) if isinstance(node, Part) else FINITE
        node = _children(node)[step]
    return found


def replace(root: Tree, changes: Mapping[str, Any]) -> Tree:
    """A checked copy of `root`. All `changes` are made at once: `low` may pass the old `high`."""
    own = _children(root)
    # A number for a part that was left out is meant for a deeper parameter of the same name.
    whole = {
        name: value
        for name, value in changes.items()
        if name in own and (own[name] is not None or isinstance(value, eqx.Module | None))
    }
    if whole:
        # Whole parts first: the other names may speak of what those bring.
        root = _rebuilt(root, {(name,): value for name, value in whole.items()})
    by_path: dict[Path, Any] = {}
    for name, value in changes.items():
        if name not in whole:
            path = resolve(root, name)  # pyright: ignore[reportArgumentType]
            if path in by_path:
                raise ValueError(f"{'.'.join(path)} is given twice, under two names")
            by_path[path] = value
    return _rebuilt(root, by_path) if by_path else root


def _rebuilt(node: Any, changes: dict[Path, Any]) -> Any:
    """`node` with new values at the paths below it; the empty path stands for `node` itself."""
    if () in changes:
        node = changes.pop(())
    if not changes:
        return node
    if not isinstance(node, eqx.Module | tuple) and isinstance(as_array(node), jax.Array):
        return _with_entries(as_array(node), changes)
    children = _children(node)
    by_child: dict[str, dict[Path, Any]] = {}
    for path, value in changes.items():
        by_child.setdefault(path[0], {})[path[1:]] = value
    changed = {name: _rebuilt(children[name], inner) for name, inner in by_child.items()}
    if not isinstance(node, eqx.Module):
        return type(node)((children | changed).values())
    for name, value in changed.items():
        metadata = fields_of(type(node))[name].metadata
        if metadata.get("static") and not isinstance(value, bool):
            raise ValueError(f"{name} must be true or false, got {value!r:.80}")
        changed[name] = metadata.get("converter", as_array)(value)
    node = with_fields(node, changed)
    if isinstance(node, Part):
        check(node, changed)
    return node


def _with_entries(array: jax.Array, changes: dict[Path, Any]) -> jax.Array:
    for path, value in changes.items():
        index = tuple(map(int, path))
        entry = as_array(value)
        if not isinstance(entry, jax.Array) or entry.shape != array.shape[len(index) :]:
            raise ValueError(f"entry {'.'.join(path)} of an array cannot be set to {value!r:.80}")
        if isinstance(array, Tracer) or isinstance(entry, Tracer):
            array = _with_entry(array, index, entry)
        else:
            entries = np.array(array)
            with np.errstate(over="ignore"):
                entries[index] = np.asarray(entry)
            array = jax.device_put(entries)
    return array


@compiled(quick=True)
def _with_entry(array: jax.Array, index: tuple[int, ...], entry: jax.Array) -> jax.Array:
    return array.at[index].set(entry.astype(array.dtype))
