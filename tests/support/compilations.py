"""Counting what JAX traces and compiles."""

import contextlib
import re

import jax


@contextlib.contextmanager
def _recording(ending):
    seen = []

    def listen(event, _, **details):
        if event.endswith(ending):
            # The name of a program that will be kept has a random ending.
            seen.append(re.sub(r"^jit\(|(_[0-9a-f]{32})?\)?$", "", details.get("fun_name", "")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def compilations():
    """Yield a list that gets the name of each function compiled in the block, on any thread."""
    return _recording("backend_compile_duration")


def traces():
    """The same for each function that is traced."""
    return _recording("jaxpr_trace_duration")
