"""Naming a parameter by its dotted path: the one mechanism behind `replace`, sweeps and `--set`."""

import dataclasses
import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._numerics.arrays import as_array
from .part import FINITE, Domain, Part, Tree, check, with_fields

Path = tuple[str, ...]


def _children(node: Any) -> dict[str, Any]:
    if isinstance(node, eqx.Module):
        fields = [field for field in dataclasses.fields(node) if not field.metadata.get("static")]
        return {field.name: getattr(node, field.name) for field in fields}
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
    if steps in nodes:
        return steps
    length = len(steps)
    while length > 1 and steps[length - 1].isdecimal():
        length -= 1
    ending, entry = steps[:length], steps[length:]
    matches = [ending] if ending in nodes else [p for p in nodes if p[-length:] == ending]
    # An option that was left out does not make the name of a given parameter ambiguous.
    matches = [path for path in matches if nodes[path] is not None] or matches
    if len(matches) > 1:
        choices = " or ".join(".".join(path) for path in matches)
        raise ValueError(f"the parameter name {name!r} is ambiguous; write {choices}")
    if not matches:
        known = list(parameters(root))
        names = [*known, *(path[-1] for path in nodes)]
        nearest = difflib.get_close_matches(".".join(ending), names, n=1)
        hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
        raise ValueError(f"unknown parameter {name!r}{hint}; there are {', '.join(known)}")
    shape = getattr(nodes[matches[0]], "shape", ())
    if len(entry) > len(shape) or any(int(i) >= n for i, n in zip(entry, shape, strict=False)):
        raise ValueError(f"{name!r} is out of range: {'.'.join(matches[0])} has no such entry")
    return (*matches[0], *entry)


def get(root: Part, name: str) -> jax.Array:
    """The value of the numeric parameter `name`."""
    node: Any = root
    for step in resolve(root, name):
        node = node[int(step)] if isinstance(node, jax.Array) else _children(node)[step]
    if not isinstance(node, jax.Array):
        reason = "is not set" if node is None else "is a whole part, not a number"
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
    whole = {name: value for name, value in changes.items() if name in _children(root)}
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
    return _rebuilt(root, by_path)


def _rebuilt(node: Any, changes: dict[Path, Any]) -> Any:
    node = changes.get((), node)
    changes = {path: value for path, value in changes.items() if path}
    if not changes:
        return node
    children = _children(node)
    if not isinstance(node, eqx.Module | tuple) and isinstance(as_array(node), jax.Array):
        return _with_entries(as_array(node), changes)
    changed = {
        name: _rebuilt(child, {path[1:]: v for path, v in changes.items() if path[0] == name})
        for name, child in children.items()
        if any(path[0] == name for path in changes)
    }
    if not isinstance(node, eqx.Module):
        return type(node)((children | changed).values())
    for field in dataclasses.fields(node):
        if field.name in changed:
            changed[field.name] = field.metadata.get("converter", as_array)(changed[field.name])
    node = with_fields(node, changed)
    if isinstance(node, Part):
        check(node)
    return node


def _with_entries(array: jax.Array, changes: dict[Path, Any]) -> jax.Array:
    for path, value in changes.items():
        index = tuple(map(int, path))
        entry = as_array(value)
        if not isinstance(entry, jax.Array) or entry.shape != array.shape[len(index) :]:
            raise ValueError(f"entry {'.'.join(path)} of an array cannot be set to {value!r:.80}")
        array = array.at[index].set(jnp.asarray(entry, array.dtype))
    return array
