"""How hard XLA should work on a program that robustq compiles itself."""

import os
from typing import Any

import jax
import jaxlib.version

from .cores import cores

# Each part costs a start of LLVM, and a search is mostly one function, which cannot be split.
_MOST_PARTS = 4


def compile_lowered(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with `options`, or without them if this version of XLA has dropped one."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not any(name in str(error) for name in options):
            raise
    return lowered.compile()


def compiler_options(quick: bool) -> dict[str, Any]:
    """The options for one program. What the user has chosen in `XLA_FLAGS` is left alone.

    Args:
        quick: Whether to compile in a third of the time, for code that takes twice as long to run.
    """
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        # Level 1 compiles a search sooner than the default, and it runs no slower.
        "xla_backend_optimization_level": 0 if quick else 1,
        "xla_cpu_parallel_codegen_split_count": min(cores(), _MOST_PARTS),
    }
    if jaxlib.version.__version__.startswith("0.10."):
        # The older code generator takes half as long over each operation. Later versions lack it.
        options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
