"""`compiled`: the library's `jit`, whose executables outlive the process.

JAX's own cache finds compiled code only after tracing the function again, which for a solver takes
seconds. Here the key is made from the function's name, the source and the arguments' structure.
"""

import contextlib
import dataclasses
import functools
import io
import pickle
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar, overload

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import take_current_trace
from jaxtyping import Array

from . import cache, transformations
from .fingerprint import fingerprint
from .program import ArrayType, Program, keep, key_of
from .surroundings import settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ARRAYS = (jax.Array, np.ndarray, np.generic)
# A loop that makes a new class or function for each call must not fill the memory.
_MAX_STRUCTURES = 256
# The transformations that run each operation at once. Any other records a program, as `jit` does.
_EAGER_TRACES = ("JVPTrace", "LinearizeTrace", "BatchTrace")


@overload
def compiled(function: Callable[Arguments, Result], /) -> Callable[Arguments, Result]: ...
@overload
def compiled(
    *, quick: bool
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]: ...
def compiled(function: Any = None, /, *, quick: bool = False) -> Any:
    """Compile a function once for each structure of its arguments, in this process or another.

    As with `equinox.filter_jit`, arguments and results are pytrees whose arrays are traced, and
    whose other leaves, Python's numbers among them, are static. Inside `jit` or a loop of JAX's the
    function becomes part of the caller's program. Outside, also under `grad`, `jvp` and `vmap`, it
    runs an executable from the cache. It is then not traced, so it must not warn or count.

    Args:
        function: A pure function.
        quick: Set it if small arrays mean little work. The function and its derivatives are then
            compiled without optimisation for small arrays, which is several times sooner.
    """
    if function is None:
        return functools.partial(compiled, quick=quick)
    variants: dict[Structure, _Variant] = {}

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arrays, structure = Structure.split((args, kwargs))
        variant = variants.get(structure)
        if variant is None or variant.is_outdated():
            if len(variants) >= _MAX_STRUCTURES:
                variants.clear()
            variant = variants[structure] = _Variant(function, structure, quick)
        return variant(arrays)

    return call


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """A pytree without its arrays."""

    tree: Any
    static: tuple[tuple[int, type, Hashable], ...]  # With the type, as 1 == 1.0 == True.

    @classmethod
    def split(cls, value: Any) -> tuple[list[Any], "Structure"]:
        """The arrays in `value`, and the rest."""
        leaves, tree = jax.tree.flatten(value)
        arrays, static = [], []
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, _ARRAYS):
                arrays.append(leaf)
            else:
                static.append((place, type(leaf), leaf))
        return arrays, cls(tree, tuple(static))

    def filled(self, arrays: Sequence[Any]) -> Any:
        """The pytree with `arrays` in their places."""
        leaves = list(arrays)
        for place, _, leaf in self.static:
            leaves.insert(place, leaf)
        return self.tree.unflatten(leaves)


class _Signature(NamedTuple):
    """What a function returns."""

    types: tuple[ArrayType, ...]
    structure: Structure


class _Variant:
    """A function for one structure of its arguments, with a program for each set of types."""

    def __init__(self, function: Callable[..., Any], structure: Structure, quick: bool) -> None:
        self.name, self.quick = getattr(function, "__name__", "function"), quick
        self._subject = (function, structure.tree, [(i, leaf) for i, _, leaf in structure.static])
        self._fingerprint = fingerprint(self._subject)
        self._is_pure = True
        self._programs: dict[Hashable, tuple[Program, Structure] | None] = {}

        def flat(*arrays: Array) -> tuple[list[Array], Structure]:
            args, kwargs = structure.filled(arrays)
            was_current = not self.is_outdated()
            results = Structure.split(function(*args, **kwargs))
            # Code that changes what it reads, by counting its calls say, has no lasting digest.
            self._is_pure &= was_current and not self.is_outdated()
            return results

        flat.__name__ = self.name
        self._jitted = jax.jit(flat)

    def is_outdated(self) -> bool:
        """Whether the user's code, or something that it reads, has changed since it was traced."""
        if not (self._fingerprint.definitions and self._is_pure):
            return False
        return fingerprint(self._subject).digest != self._fingerprint.digest

    def identity(self) -> str | None:
        """Text that determines what the function traces to; None if there is no sure one."""
        is_sure = self._fingerprint.certain and self._is_pure and not self.is_outdated()
        return self._fingerprint.digest if is_sure else None

    def __call__(self, arrays: list[Any]) -> Any:
        depth = _eager_depth()
        if depth is None or (found := self.program_for(arrays)) is None:
            results, structure = self._jitted(*arrays)
        else:
            program, structure = found
            results = transformations.call(program, *arrays) if depth else program(*arrays)
        return structure.filled(results)

    def program_for(self, arrays: list[Any]) -> tuple[Program, Structure] | None:
        """The program and its result's structure; None if the function closes over a tracer."""
        key = (settings(), *map(jax.typeof, arrays))
        if (found := self._programs.get(key)) is None:
            found = self._programs[key] = self._program(tuple(map(ArrayType.of, arrays)))
        return found

    def _program(self, inputs: tuple[ArrayType, ...]) -> tuple[Program, Structure] | None:
        recipe = (settings(), inputs)
        signature = self._load_signature(recipe)
        if signature is None:
            trace = jax.make_jaxpr(self._jitted, return_shape=True)
            jaxpr, (results, structure) = trace(*(array.struct() for array in inputs))
            if any(isinstance(constant, Tracer) for constant in jaxpr.consts):
                return None
            types = tuple(ArrayType(a.shape, a.dtype, a.weak_type) for a in results)
            signature = _Signature(types, structure)
            self._save_signature(recipe, signature)
        program = Program(self._arrays_only, inputs, signature.types, self, recipe)
        return program, signature.structure

    def _arrays_only(self, *arrays: Array) -> list[Array]:
        return self._jitted(*arrays)[0]

    def _load_signature(self, recipe: Hashable) -> _Signature | None:
        identity = self.identity()
        if identity is None or (content := cache.read(key_of(identity, recipe))) is None:
            return None
        unpickler = _Unpickler(io.BytesIO(content))
        unpickler.definitions = self._fingerprint.definitions
        try:
            types, example = unpickler.load()
        except Exception:  # Tracing again will replace the entry.
            return None
        return _Signature(types, Structure.split(example)[1])

    def _save_signature(self, recipe: Hashable, signature: _Signature) -> None:
        if cache.folder() is None or (identity := self.identity()) is None:
            return
        content = io.BytesIO()
        pickler = _Pickler(content)
        pickler.definitions = self._fingerprint.definitions
        # A result that cannot be pickled costs a trace in each process, but no compilation.
        with contextlib.suppress(Exception):
            # An equinox module survives pickling, but its bare tree structure does not.
            example = signature.structure.filled([np.empty(0)] * len(signature.types))
            pickler.dump((signature.types, example))
            keep(key_of(identity, recipe), content.getvalue())


class _Pickler(pickle.Pickler):
    """Names a user's class by its place in the fingerprint, as its own name may be reused."""

    definitions: tuple[Any, ...]

    def persistent_id(self, obj: Any) -> int | None:
        return next((i for i, known in enumerate(self.definitions) if known is obj), None)


class _Unpickler(pickle.Unpickler):
    definitions: tuple[Any, ...]

    def persistent_load(self, pid: Any) -> Any:
        return self.definitions[pid]


def is_eager() -> bool:
    """Whether a `compiled` function that is called now runs an executable of its own."""
    return _eager_depth() is not None


def _eager_depth() -> int | None:
    """How many eager transformations enclose this call; None if it must be left to `jax.jit`.

    That is so inside a program that is being recorded, and where the user has asked JAX to debug,
    or to use another device than the first.
    """
    with take_current_trace() as trace:
        depth = 0
        while type(trace).__name__ in _EAGER_TRACES:
            trace, depth = getattr(trace, "parent_trace", None), depth + 1
    config: Any = jax.config
    is_plain = (
        type(trace).__name__ == "EvalTrace"
        and not (config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs)
        and config.jax_default_device is None
        and jax.sharding.get_abstract_mesh().empty
    )
    return depth if is_plain else None
