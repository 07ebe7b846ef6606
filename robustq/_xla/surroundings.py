"""Everything but a function and its arguments that compiled code depends on."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy

from .cores import cores

_PACKAGE = Path(__file__).parents[1]
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)
# Libraries that a traced function may call, but that not every process imports.
_LATE_LIBRARIES = ("optax", "scipy")


def settings() -> tuple[Any, ...]:
    """The values, in this thread, of the settings of JAX that change what a function traces to."""
    return tuple([getattr(jax.config, name, None) for name in _SETTINGS])


def surroundings() -> str:
    """robustq's source, the libraries' versions, the hardware, and the settings of JAX and XLA."""
    variables = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("JAX_", "XLA_")) and not any(map(name.count, ("CACHE", "LOG", "X64")))
    )
    return repr((_SOURCE_AT_IMPORT, _versions(), _hardware(), settings(), variables))


def source_has_changed() -> bool:
    """Whether robustq was edited or upgraded under this process, which may now run a mixture."""
    return _source() != _SOURCE_AT_IMPORT


def _source() -> str:
    digest = hashlib.sha256()
    # An installation may hold bytecode only.
    for file in sorted(_PACKAGE.rglob(f"*{Path(__file__).suffix}")):
        with contextlib.suppress(OSError):
            digest.update(file.read_bytes())
    return digest.hexdigest()


_SOURCE_AT_IMPORT = _source()


@functools.cache
def _versions() -> list[str]:
    versions = [sys.version, *(module.__version__ for module in (equinox, jax, jaxlib, numpy))]
    # An installed library's version is in the name of a folder, which is quicker than importing it.
    for place in sys.path:
        with contextlib.suppress(OSError):
            names = os.listdir(place)  # noqa: PTH208
            versions += sorted(name for name in names if _is_record_of_late_library(name))
    return versions


def _is_record_of_late_library(name: str) -> bool:
    return name.endswith("-info") and name.partition("-")[0] in _LATE_LIBRARIES


@functools.cache
def _hardware() -> list[Any]:
    """Code for the CPU uses every instruction that this one has, and is split for its cores."""
    device = jax.local_devices()[0]
    facts = [device.device_kind, device.client.platform_version, platform.machine()]
    try:
        with Path("/proc/cpuinfo").open() as lines:
            features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        # With no list of the instructions, code is not shared with another machine.
        features = platform.node(), platform.processor()
    return [*facts, features, cores(), jax.device_count()]
