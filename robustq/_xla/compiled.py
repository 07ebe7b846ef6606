"""`compiled`: the library's `jit`, whose executables outlive the process.

JAX's own cache finds compiled code only after tracing the function again, which for a solver takes
seconds. Here the key is made from the function's name, the source and the arguments' structure.
"""

import contextlib
import dataclasses
import functools
import io
import pickle
import threading
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar, overload

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from . import cache, tracing, transformations
from .fingerprint import fingerprint
from .looped import LoopedProgram
from .program import Program, keep, key_of
from .structure import ArrayType, Structure, separate
from .surroundings import settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A loop that makes a new class or function for each call must not fill the memory.
_MAX_STRUCTURES = 256


@dataclasses.dataclass(frozen=True)
class Stacked:
    """In the arguments of `Compiled.blocks`, an array whose first axis runs over the members."""

    array: np.ndarray


class Compiled(Generic[Arguments, Result]):
    """What `compiled` makes of a function."""

    def __init__(self, function: Callable[Arguments, Result], quick: bool, looped: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._quick, self._looped = function, quick, looped
        self._variants: dict[Structure, _Variant] = {}

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays, structure = separate((args, kwargs))
        return self._variant(structure)(arrays)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def blocks(self, *args: Any) -> Iterator[tuple[int, Result]]:
        """Run a `looped` function on the CPU for each member of its `Stacked` arguments.

        Yields:
            The number of members in a block, and their results, stacked in NumPy arrays. Those
            have the same length in every block, and zeros beyond that number.
        """
        leaves, tree = jax.tree.flatten((args, {}))
        stacked = tuple(
            isinstance(leaf, Stacked)
            for leaf in leaves
            if isinstance(leaf, Stacked) or eqx.is_array(leaf)
        )
        plain = [leaf.array if isinstance(leaf, Stacked) else leaf for leaf in leaves]
        arrays, structure = separate(tree.unflatten(plain))
        first = [array[0] if flag else array for array, flag in zip(arrays, stacked, strict=True)]
        program, returned = self._variant(structure).program_for(first) or (None, structure)
        assert isinstance(program, LoopedProgram)
        for count, results in program.blocks(arrays, stacked):
            yield count, returned.filled(results)

    def _variant(self, structure: Structure) -> "_Variant":
        variant = self._variants.get(structure)
        if variant is None or variant.is_outdated():
            if variant is not None or len(self._variants) >= _MAX_STRUCTURES:
                self._variants.pop(structure if variant else next(iter(self._variants)), None)
            variant = _Variant(self._function, structure, self._quick, self._looped)
            variant = self._variants.setdefault(structure, variant)
        return variant


@overload
def compiled(function: Callable[Arguments, Result], /) -> Compiled[Arguments, Result]: ...
@overload
def compiled(
    *, quick: bool = False, looped: bool = False
) -> Callable[[Callable[Arguments, Result]], Compiled[Arguments, Result]]: ...
def compiled(function: Any = None, /, *, quick: bool = False, looped: bool = False) -> Any:
    """Compile a function once for each structure of its arguments, in this process or another.

    As with `equinox.filter_jit`, arguments and results are pytrees whose arrays are traced, and
    whose other leaves, Python's numbers among them, are static. Inside `jit` or a loop of JAX's the
    function becomes part of the caller's program. Outside, also under `grad`, `jvp` and `vmap`, it
    runs an executable from the cache. It is then not traced, so it must not warn or count.

    Args:
        function: A pure function.
        quick: Set it if small arrays mean little work. The function and its derivatives are then
            compiled without optimisation for small arrays, which is several times sooner.
        looped: Set it if the function is slow to compile. On the CPU one executable then serves
            a single call, `vmap` and `blocks`, by running the members one after another.
    """
    if function is None:
        return functools.partial(Compiled, quick=quick, looped=looped)
    return Compiled(function, quick, looped)


class _Signature(NamedTuple):
    """What a function returns."""

    types: tuple[ArrayType, ...]
    structure: Structure


class _Variant:
    """A function for one structure of its arguments, with a program for each set of types."""

    def __init__(
        self, function: Callable[..., Any], structure: Structure, quick: bool, looped: bool
    ) -> None:
        self.name, self.quick = getattr(function, "__name__", "function"), quick
        self._subject = (function, structure.tree, [(i, leaf) for i, _, leaf in structure.static])
        self._fingerprint = fingerprint(self._subject)
        self._is_pure, self._looped, self._lock = True, looped, threading.RLock()
        self._programs: dict[Hashable, tuple[Program, Structure] | None] = {}

        def flat(*arrays: Array) -> tuple[list[Array], Structure]:
            args, kwargs = structure.filled(arrays)
            was_current = not self.is_outdated()
            results = separate(function(*args, **kwargs))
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
        enclosing = tracing.enclosing()
        if not tracing.is_eager(enclosing) or (found := self.program_for(arrays)) is None:
            results, structure = self._jitted(*arrays)
        else:
            program, structure = found
            results = transformations.call(program, *arrays) if enclosing else program(*arrays)
        return structure.filled(results)

    def program_for(self, arrays: list[Any]) -> tuple[Program, Structure] | None:
        """The program and its result's structure; None if the function closes over a tracer."""
        key = (settings(), *map(jax.typeof, arrays))
        if (found := self._programs.get(key)) is None:
            with self._lock:  # The threads of a sweep all ask at once, and one should trace.
                found = self._programs.get(key) or self._program(tuple(map(ArrayType.of, arrays)))
                self._programs[key] = found
        return found

    def _program(self, inputs: tuple[ArrayType, ...]) -> tuple[Program, Structure] | None:
        recipe = (settings(), inputs)
        signature = self._load_signature(recipe)
        if signature is None:
            trace = jax.make_jaxpr(self._jitted, return_shape=True)
            jaxpr, (results, structure) = trace(*(array.struct() for array in inputs))
            if any(isinstance(constant, Tracer) for constant in jaxpr.consts):
                return None
            outputs = tuple(ArrayType(a.shape, a.dtype, a.weak_type) for a in results)
            signature = _Signature(outputs, structure)
            self._save_signature(recipe, signature)
        kind = LoopedProgram if self._looped and jax.default_backend() == "cpu" else Program
        return kind(self._arrays_only, inputs, signature.types, self, recipe), signature.structure

    def _arrays_only(self, *arrays: Array) -> list[Array]:
        return self._jitted(*arrays)[0]

    def _load_signature(self, recipe: Hashable) -> _Signature | None:
        identity = self.identity()
        if identity is None or (content := cache.read(key_of(identity, recipe))) is None:
            return None
        unpickler = _Unpickler(io.BytesIO(content))
        unpickler.definitions = self._fingerprint.definitions
        try:
            return unpickler.load()
        except Exception:  # Tracing again will replace the entry.
            return None

    def _save_signature(self, recipe: Hashable, signature: _Signature) -> None:
        if cache.folder() is None or (identity := self.identity()) is None:
            return
        content = io.BytesIO()
        pickler = _Pickler(content)
        pickler.definitions = self._fingerprint.definitions
        # A result that cannot be pickled costs a trace in each process, but no compilation.
        with contextlib.suppress(Exception):
            pickler.dump(signature)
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
