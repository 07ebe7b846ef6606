"""Counting what JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """Yield a list that grows by one for each compilation in the block, on any thread."""
    seen = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
