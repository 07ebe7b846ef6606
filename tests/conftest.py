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
os.environ["ROBUSTQ_CACHE_DIR"] = "off"
if "PYTEST_XDIST_WORKER" not in os.environ:
    # The workers, subprocesses and notebooks of one run share what they compile.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache = tempfile.mkdtemp()
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    atexit.register(shutil.rmtree, _cache, ignore_errors=True)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
