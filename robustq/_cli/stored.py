"""Compiled functions kept on disk whole.

JAX's own cache finds compiled code only after tracing the function again, which for the solver
takes longer than everything else in a command. Here the key is the source code instead.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from .._io.atomic import replacing
from .._xla import compiling
from .runtime import cache_folder

Result = TypeVar("Result")

MAX_ENTRIES = 200


def stored(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, compiled once for each structure of its arguments, in this process or another.

    It must be defined at the top of a robustq module, and take and return pytrees of arrays.
    """

    def call(*arguments: Any) -> Result:
        if (folder := cache_folder()) is None:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return _executable(folder, function, structure, types)(*leaves)

    return call


@functools.cache
def _executable(
    folder: Path, function: Callable[..., Any], structure: Any, types: tuple[Any, ...]
) -> Callable[..., Any]:
    key = repr((_surroundings(), function.__module__, function.__qualname__, structure, types))
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.robustq"
    # Whatever is wrong with an entry, or with the disk, the remedy is to do without it.
    with contextlib.suppress(Exception):
        return _read(path)
    compiled = _compile(lambda *leaves: function(*structure.unflatten(leaves)), types)
    with contextlib.suppress(Exception):
        _write(path, compiled)
    return compiled


@functools.cache
def _surroundings() -> str:
    """Everything but its arguments that compiled code depends on."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    processor = [platform.machine(), os.environ.get("PROCESSOR_IDENTIFIER")]
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor.append(next((line for line in lines if line.startswith(("flags", "Feat"))), ""))
    versions = [sys.version, *(module.__version__ for module in (jax, jaxlib, eqx, np))]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    device = jax.devices()[0]
    return repr((source.hexdigest(), processor, versions, settings, device.device_kind))


def _compile(function: Callable[..., Any], types: tuple[Any, ...]) -> jax.stages.Compiled:
    lowered = jax.jit(function).lower(*types)
    # Code that JAX has loaded from its own cache cannot be written out again.
    enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    try:
        return lowered.compile(compiling.options())
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()


def _read(path: Path) -> jax.stages.Compiled:
    if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
        raise PermissionError("an entry is code, so another user's is not run")
    # Unpacking verifies a checksum, so damaged code is never loaded.
    code, inputs, example = pickle.loads(zlib.decompress(path.read_bytes()))
    with contextlib.suppress(OSError):
        path.touch()
    return serialize_executable.deserialize_and_load(
        code, inputs, jax.tree.structure(example), execution_devices=jax.devices()[:1]
    )


def _write(path: Path, compiled: jax.stages.Compiled) -> None:
    code, inputs, outputs = serialize_executable.serialize(compiled)
    # An equinox module survives pickling, but its bare tree structure does not.
    example = outputs.unflatten([0] * outputs.num_leaves)
    with replacing(path) as scratch:
        scratch.write_bytes(zlib.compress(pickle.dumps((code, inputs, example))))
    entries = sorted(path.parent.glob("*.robustq"), key=lambda entry: entry.stat().st_mtime)
    for entry in entries[:-MAX_ENTRIES]:
        entry.unlink()
