"""The paper's ODE system solved by shooting, as a check that owes nothing to the main solver."""

from .solver import Shooting

__all__ = ["Shooting"]
