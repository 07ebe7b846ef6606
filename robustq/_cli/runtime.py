"""JAX's settings for a command: float64, and compiled code kept between runs."""

import os
import sys
import warnings
from pathlib import Path

CACHE_VARIABLE = "ROBUSTQ_CACHE_DIR"


def cache_folder() -> Path | None:
    """Where compiled code is kept; None if the user has turned that off."""
    chosen = os.environ.get(CACHE_VARIABLE, os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen is not None:
        return None if chosen.lower() in ("", "off") else Path(chosen).expanduser()
    if sys.platform == "win32":
        root = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        root = Path.home() / "Library" / "Caches"
    else:
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root) / "robustq"


def prepare() -> None:
    """Configure JAX. No device is touched, so a command may still choose how many it wants."""
    import jax

    jax.config.update("jax_enable_x64", True)
    try:
        folder = cache_folder()
        if folder is not None:
            # The cache holds code that will be run, so it is the user's alone.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        folder = None
    if folder is None:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a damaged entry only costs the time to compile again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
