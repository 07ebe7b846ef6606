"""Which of JAX's transformations enclose the code that is running."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.core import Tracer
from jax.extend.core import take_current_trace

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# JAX exports only some of these classes, so they are known by name. Under a name that is not here,
# robustq leaves the work to `jax.jit`, which is slower to start but always right.
_DIFFERENTIATING = frozenset(["JVPTrace", "LinearizeTrace"])
_RECORDING = "recording"
_EAGER = _DIFFERENTIATING | {"BatchTrace", _RECORDING}

_recorders: contextvars.ContextVar[tuple] = contextvars.ContextVar("recorders", default=())


def _current_trace() -> Any:
    with take_current_trace() as trace:
        return trace


def enclosing() -> list[str]:
    """The names of the enclosing transformations, innermost first."""
    trace, names = _current_trace(), []
    while trace is not None and (name := type(trace).__name__) != "EvalTrace":
        names.append(_RECORDING if any(trace is each for each in _recorders.get()) else name)
        trace = getattr(trace, "parent_trace", None)
    return names


def is_eager(transformations: list[str]) -> bool:
    """Whether a call within `transformations` may run an executable of its own.

    It may not inside `jit` or a loop of JAX's, nor where the user has asked JAX to debug, or to use
    other devices than the first.
    """
    config: Any = jax.config
    return (
        _EAGER.issuperset(transformations)
        and not (config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs)
        and config.jax_default_device is None
        and jax.sharding.get_abstract_mesh().empty
    )


def is_concrete(tree: Any) -> bool:
    """Whether `compiled` functions of the arrays in `tree` would now give numbers to look at."""
    names = enclosing()
    has_tracer = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))
    return _EAGER.issuperset(names) and _RECORDING not in names and not has_tracer


def order(transformations: list[str]) -> int:
    """How many of `transformations` take a derivative."""
    return sum(name in _DIFFERENTIATING for name in transformations)


def only_maps(transformations: list[str]) -> bool:
    """Whether each of `transformations` is a `vmap`, so that no derivative can be asked for."""
    return all(name == "BatchTrace" for name in transformations)


def recording(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, for `jax.make_jaxpr` or `jax.eval_shape` to trace as if it ran eagerly.

    A `compiled` function inside is not traced. It stays one equation of the jaxpr, and evaluating
    the jaxpr runs its executable.
    """

    @functools.wraps(function)
    def recorded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        token = _recorders.set((*_recorders.get(), _current_trace()))
        try:
            return function(*args, **kwargs)
        finally:
            _recorders.reset(token)

    return recorded if is_eager(enclosing()) else function
