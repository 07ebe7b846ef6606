"""Importing an optional dependency."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an `ImportError` that names the command which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which is in robustq's {extra!r} extra; "
            f'in the robustq checkout, run: pip install ".[{extra}]"'
        ) from error
