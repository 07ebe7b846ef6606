"""The settings of JAX that a command runs under."""


def prepare() -> None:
    """Configure JAX. No device is touched, so a command may still choose how many it wants."""
    import jax

    jax.config.update("jax_enable_x64", True)
    # robustq keeps its own compiled code. JAX's cache would grow without end, keep a damaged entry
    # for ever, and stay on under ROBUSTQ_CACHE_DIR=off.
    jax.config.update("jax_compilation_cache_dir", None)
