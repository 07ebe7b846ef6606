"""How hard XLA should optimise a program that robustq compiles itself."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")

_LEVEL = "xla_backend_optimization_level"

with eval_context():
    _UNTRACED = get_opaque_trace_state()


def options() -> dict[str, Any] | None:
    """On the CPU a lower level compiles a solve a third sooner, and it runs no slower."""
    chosen = _LEVEL in os.environ.get("XLA_FLAGS", "")
    return None if chosen or jax.default_backend() != "cpu" else {_LEVEL: 1}


def with_options(function: Callable[..., Result]) -> Callable[..., Result]:
    """A jitted `function`, compiled with `options` unless it is part of a caller's program."""
    return _outermost(function) if get_opaque_trace_state() == _UNTRACED else function


@functools.cache
def _outermost(function: Callable[..., Result]) -> Callable[..., Result]:
    if (chosen := options()) is None:
        return function
    return eqx.filter_jit(lambda *arguments: function(*arguments), compiler_options=chosen)  # pyright: ignore
