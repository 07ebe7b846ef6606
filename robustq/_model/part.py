"""The base of every model object: numbers held as arrays, each with a declared domain."""

import dataclasses
import functools
import math
from collections.abc import Container, Iterator
from types import UnionType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool

from .._numerics.arrays import as_array, refuse_masked
from .display import repr_of_fields

Tree = TypeVar("Tree")

MAX_VALUES = 10_000_000
"""The most numbers that one parameter, such as a sample, may hold."""

_RANK_NAMES = ("one number", "a list of numbers", "a matrix", "a list of matrices")


class Domain(NamedTuple):
    """The interval that a parameter's entries lie in, and the ranks that it may have."""

    allowed: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False
    ranks: tuple[int, ...] = (0,)

    def contains(self, value: Any) -> Any:
        """Whether each entry of `value` lies in the interval; NaN does not."""
        above = value >= self.low if self.includes_low else value > self.low
        below = value <= self.high if self.includes_high else value < self.high
        return above & below

    def of_rank(self, *ranks: int) -> "Domain":
        """The same interval, for arrays with any of these numbers of axes."""
        return self._replace(ranks=ranks)


FINITE = Domain("a finite number")
POSITIVE = Domain("a finite number above 0", low=0)
NONNEGATIVE = Domain("a finite number, 0 or more", low=0, includes_low=True)
PROBABILITY = Domain("a number from 0 to 1", 0, 1, includes_low=True, includes_high=True)


class Rule(NamedTuple):
    """A condition between parameters; `message` is a template over the part's field names."""

    holds: Any
    message: str


def parameter(domain: Domain, or_part: type | tuple[()] = (), **options: Any) -> Any:
    """Declare a field of a `Part` as numbers in `domain`, or else a part of the given class."""
    metadata = {"domain": domain, "or_part": or_part}
    return eqx.field(converter=as_array, metadata=metadata, **options)


@functools.lru_cache(maxsize=1024)
def fields_of(cls: type) -> dict[str, dataclasses.Field[Any]]:
    """The fields of an equinox module's class, by name."""
    return {field.name: field for field in dataclasses.fields(cls)}


class Part(eqx.Module):
    """A model object, checked at construction where its values are concrete."""

    def domains(self) -> dict[str, Domain]:
        """The domain of each field that holds numbers."""
        values = values_of(self)
        return {
            name: field.metadata["domain"]
            for name, field in fields_of(type(self)).items()
            if "domain" in field.metadata
            and not isinstance(values[name], field.metadata["or_part"])
            and not (values[name] is None and field.default is None)
        }

    def check_structure(self) -> None:
        """Raise `ValueError` for a fault of type or shape, which shows even when traced."""

    def rules(self) -> Iterator[Rule]:
        """Conditions between the values, written to run on NumPy and on JAX arrays alike."""
        return iter(())

    def __check_init__(self) -> None:
        check(self)

    def __repr__(self) -> str:
        return repr_of_fields(self)


def check(part: Part, changed: Container[str] | None = None) -> None:
    """Raise `ValueError` for the first fault in `part` that its concrete values show.

    Args:
        part: A part whose fields are converted.
        changed: The fields that have changed since it was last checked; by default all.
    """
    # Through the class, as equinox takes longer to bind a method than these take to run.
    cls, fields = type(part), values_of(part)
    domains = cls.domains(part)
    for name, domain in domains.items():
        if changed is None or name in changed:
            _check_parameter(f"{cls.__name__}: {name}", fields[name], domain)
    cls.check_structure(part)
    if cls.rules is Part.rules or any(isinstance(fields[name], Tracer) for name in domains):
        return
    values = {name: np.asarray(fields[name]) for name in domains}
    for rule in cls.rules(with_fields(part, values)):
        if not isinstance(rule.holds, Tracer) and not np.all(rule.holds):
            shown = {name: _show(value) for name, value in values.items()}
            raise ValueError(f"{cls.__name__}: {rule.message.format(**shown)}")


def _check_parameter(label: str, value: Any, domain: Domain) -> None:
    is_array = isinstance(value, jax.Array)
    if not is_array or value.ndim not in domain.ranks:
        shapes = " or ".join(_RANK_NAMES[rank] for rank in domain.ranks)
        got = f"an array of shape {value.shape}" if is_array else f"{value!r:.80}"
        raise ValueError(f"{label} must be {shapes}, got {got}")
    if value.size == 0:
        raise ValueError(f"{label} is empty; it needs at least one number")
    if value.size > MAX_VALUES:
        raise ValueError(f"{label} holds {value.size:,} numbers; the limit is {MAX_VALUES:,}")
    if isinstance(value, Tracer):
        return
    entries = np.asarray(value)
    inside = domain.contains(entries[()])
    if not inside.all():
        index = tuple(np.argwhere(~inside)[0])
        position = "".join(f"[{i}]" for i in index)
        raise ValueError(f"{label}{position} must be {domain.allowed}, got {entries[index]}")


def _show(value: np.ndarray) -> str:
    return np.array2string(value, threshold=8, separator=", ")


def values_of(module: Any) -> dict[str, Any]:
    """Each field's value. A subclass's own constructor may have left some at their defaults."""
    own = vars(module)
    names = fields_of(type(module))
    return {name: own[name] if name in own else getattr(module, name) for name in names}


def with_fields(module: Tree, fields: dict[str, Any]) -> Tree:
    """A copy of an equinox module with some fields changed, unconverted and unchecked."""
    copy = object.__new__(type(module))
    old = values_of(module)
    vars(copy).update({name: fields.get(name, old[name]) for name in fields_of(type(module))})
    return copy


def is_valid(part: Part) -> Bool[Array, ""]:
    """The checks of `check` as a traced flag, for `part` and every part inside it."""
    flags = [domain.contains(getattr(part, name)) for name, domain in part.domains().items()]
    flags += [rule.holds for rule in part.rules()]
    inside = jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, Part) and node is not part)
    flags += [is_valid(child) for child in inside if isinstance(child, Part)]
    valid = jnp.asarray(True)
    for flag in flags:
        valid &= jnp.all(flag)
    return valid


def parts_of(tree: Any, kind: type | UnionType) -> list[Any]:
    """The outermost parts of this `kind` in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def with_array_leaves(tree: Tree) -> Tree:
    """Turn plain numbers into arrays, so that a user's subclass need not."""
    return jax.tree.map(
        lambda leaf: as_array(leaf) if isinstance(leaf, int | float | np.ndarray) else leaf, tree
    )


def in_one_precision(tree: Tree) -> Tree:
    """Cast every float leaf to the widest float type among them."""
    leaves = jax.tree.leaves(tree)
    if all(isinstance(leaf, jax.Array) and leaf.dtype == leaves[0].dtype for leaf in leaves):
        return tree
    floats = [leaf for leaf in leaves if eqx.is_inexact_array(leaf)]
    dtype = max((leaf.dtype for leaf in floats), key=lambda dtype: dtype.itemsize)
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def alike(part: Tree, value: Any) -> tuple[Tree, Array]:
    """`part` and `value` in one precision: the part's, unless `value` is a wider array."""
    part = with_array_leaves(part)
    floats = [leaf for leaf in jax.tree.leaves(part) if eqx.is_inexact_array(leaf)]
    dtype = floats[0].dtype if floats else jnp.result_type(float)
    if not (isinstance(value, jax.Array) and eqx.is_inexact_array(value)):
        refuse_masked(value)
        value = jnp.asarray(value, dtype)
    return in_one_precision((part, value))
