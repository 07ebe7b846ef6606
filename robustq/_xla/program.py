"""A function of arrays of fixed types, with its executable: loaded if kept, and else compiled."""

import contextlib
import copyreg
import functools
import hashlib
import re
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax.core import ShapedArray
from jax.experimental import serialize_executable
from jaxtyping import Array

from . import cache, mappings
from .options import compile_lowered, compiler_options
from .structure import ArrayType
from .surroundings import source_has_changed, surroundings

# Up to this many numbers in its arguments and results, a call's time is mostly Python's.
_SMALL = 8192
_HOST_CALLBACK = re.compile(rb"python_[a-z]+_callback")


class Origin(Protocol):
    """The Python function that a program was made from."""

    name: str
    quick: bool

    def identity(self) -> str | None:
        """Text that determines what the function traces to; None if there is no sure one."""


class Program:
    """`function`, which takes arrays of the types `inputs` and returns a list of `outputs`.

    `recipe` says how it comes from its `origin`: for which types, and by which transformations.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Array]],
        inputs: Sequence[ArrayType],
        outputs: Sequence[ArrayType],
        origin: Origin,
        recipe: tuple[Hashable, ...],
    ) -> None:
        self.function, self.inputs, self.outputs = function, tuple(inputs), tuple(outputs)
        self.origin, self.recipe = origin, recipe
        self.derived: dict[Hashable, Program] = {}
        self._executable: jax.stages.Compiled | None = None
        self._lock, self.last_used = threading.Lock(), 0.0

    def __repr__(self) -> str:
        return self.origin.name

    def __call__(self, *arrays: Any) -> Sequence[Array]:
        """Run on concrete arrays."""
        return self.run(*arrays) if are_on_first_device(arrays) else self._jitted(*arrays)

    def run(self, *arrays: Any) -> Sequence[Array]:
        """Run on NumPy's arrays, or on those of the first device."""
        self.last_used = time.monotonic()
        if (executable := self._executable) is None:
            mappings.make_room_for(self)
            with self._lock:
                executable = self._executable = self._executable or self._load_or_compile()
        return executable(*arrays)

    def release(self) -> None:
        """Drop the executable. The next call loads or compiles it again."""
        self._executable = None

    @functools.cached_property
    def _jitted(self) -> Callable[..., Sequence[Array]]:
        return jax.jit(self.function)

    def _load_or_compile(self) -> jax.stages.Compiled:
        size = sum(array.size for array in self.inputs + self.outputs)
        options = compiler_options(quick=self.origin.quick and size <= _SMALL)
        if cache.folder() is None:
            return compile_lowered(self._lower(self.origin.name), options)
        identity = self.origin.identity()
        if identity and (executable := self._load(key_of(identity, self.recipe, options))):
            return executable
        # Code that JAX finds in a cache of its own loses its kernels when it is written out again,
        # so the program gets a name that no such cache has.
        mark = f"_{uuid.uuid4().hex}"
        lowered = self._lower(self.origin.name + mark)
        # Tracing may have shown that the function changes what it reads.
        if (identity := self.origin.identity()) is not None:
            key = key_of(identity, self.recipe, options)
        else:
            key = key_of(lowered.as_text().replace(mark, ""), self.inputs, options)
            if executable := self._load(key):
                return executable
        executable = compile_lowered(lowered, options)
        _save(key, executable)
        return executable

    def _lower(self, name: str) -> jax.stages.Lowered:
        def function(*arrays: Array) -> list[Array]:
            return list(self.function(*arrays))

        function.__name__ = name
        return jax.jit(function).lower(*(array.struct() for array in self.inputs))

    def _load(self, key: str) -> jax.stages.Compiled | None:
        if (content := cache.read(key)) is None:
            return None
        devices, code = jax.local_devices()[: int.from_bytes(content[:4])], content[4:]
        if b"lapack_" in code:
            _initialise_lapack()
        inputs = jax.tree.structure(((0,) * len(self.inputs), {}))
        outputs = jax.tree.structure([0] * len(self.outputs))
        try:
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=devices
            )
        except Exception:  # Compiling again will replace the entry.
            return None


def key_of(*facts: object) -> str:
    """The name in the cache of what `facts` determine, in this process's surroundings."""
    return hashlib.sha256(repr((facts, surroundings())).encode()).hexdigest()


def keep(key: str, content: bytes) -> None:
    """Write an entry, unless this process may no longer run the source that the key names."""
    if not source_has_changed():
        cache.write(key, content)


def _save(key: str, executable: jax.stages.Compiled) -> None:
    # Not every backend can write its code out, nor every program be written.
    with contextlib.suppress(Exception):
        code = serialize_executable.serialize(executable)[0]
        devices = executable.runtime_executable().local_devices()  # pyright: ignore[reportOptionalMemberAccess]
        if not _HOST_CALLBACK.search(code):  # It would point into this process.
            keep(key, len(devices).to_bytes(4) + code)


def _default_layout() -> Any:
    return getattr(ShapedArray((), np.float32), "layout", None)


# JAX 0.12 knows this object by its identity but pickles a copy, with which the results of loaded
# code could not be differentiated.
if type(_default_layout()).__name__ == "AutoLayoutSingleton":
    copyreg.pickle(type(_default_layout()), lambda _: (_default_layout, ()))


@functools.cache
def _initialise_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one, and loading lowers nothing.

    Without this, loaded code that factorises a matrix jumps to a null pointer (JAX issue 28908).
    """
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


@functools.cache
def _has_several_devices() -> bool:
    return jax.default_backend() != "cpu" or jax.device_count() > 1


def are_on_first_device(arrays: Sequence[Any]) -> bool:
    """Whether the arrays are where the executables run, or can be put there."""
    if not _has_several_devices():
        return True
    first = {jax.local_devices()[0]}
    return all(not isinstance(array, jax.Array) or array.devices() == first for array in arrays)
