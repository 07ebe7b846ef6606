import atexit
import os
import shutil
import tempfile
from importlib.metadata import version

# Compiling takes nearly all of the tests' time, and unoptimised code compiles three times faster.
_flags = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _flags)

# The workers, subprocesses and notebooks of one run share what they compile. Name a folder in
# ROBUSTQ_TEST_CACHE_DIR to share it with the next run too.
if "PYTEST_XDIST_WORKER" not in os.environ:
    if not (_cache := os.environ.get("ROBUSTQ_TEST_CACHE_DIR")):
        _cache = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, _cache, ignore_errors=True)
    os.environ["ROBUSTQ_CACHE_DIR"] = _cache
    # JAX's cache is for the programs that a test compiles with its own `jax.jit`.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = f"{_cache}/jax"
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.5"

import jax  # noqa: E402
import pytest  # noqa: E402

from robustq._xla import mappings  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True, scope="module")
def room_for_executables():
    """robustq lets go of its own executables, but not of those that a test made with `jax.jit`."""
    if mappings.is_crowded():
        jax.clear_caches()
