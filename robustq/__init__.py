"""Optimal investment beside a claim whose dependence on the market is unknown."""

import lazy_loader as _lazy_loader

# The public names are listed in __init__.pyi. Each is imported when it is first used, so that
# `robustq --help` does not wait for JAX, nor a solve for pandas.
__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
# `from robustq import *` must work without matplotlib.
__all__ = [name for name in _names if name != "plot"]  # pyright: ignore[reportUnsupportedDunderAll]
