"""How hard XLA should work on a program that robustq compiles itself."""

import os
from typing import Any

import jax

_LEVEL = "xla_backend_optimization_level"


def compiler_options(quick: bool = False) -> dict[str, Any]:
    """The options for one program. What the user has chosen in `XLA_FLAGS` is left alone.

    Args:
        quick: Whether to compile as soon as possible, although the code then runs slower.
    """
    if jax.default_backend() != "cpu":
        return {}
    # Level 1 compiles a search a third sooner than the default, and it runs no slower.
    options: dict[str, Any] = {_LEVEL: 0 if quick else 1}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
