import os

# Compiling takes nearly all of the tests' time, and unoptimised code compiles three times faster.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["ROBUSTQ_CACHE_DIR"] = "off"

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
