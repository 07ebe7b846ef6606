"""The settings that a command runs under: float64, and compiled code kept between runs."""

import os
import sys
import warnings
from pathlib import Path


def cache_folder() -> Path | None:
    """The folder for compiled code, made if need be; None if it is turned off or cannot be made."""
    chosen = os.environ.get("ROBUSTQ_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen is not None and chosen.lower() in ("", "off"):
        return None
    try:
        folder = Path(chosen).expanduser() if chosen else _user_cache() / "robustq"
        # The cache holds code that will be run, so it is the user's alone.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def prepare() -> None:
    """Configure JAX. No device is touched, so a command may still choose how many it wants."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if (folder := cache_folder()) is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a damaged entry only costs the time to compile again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
