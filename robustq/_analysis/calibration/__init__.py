"""Fitting parameters to observations, through the solver's implicit derivatives."""

from .calibrate import calibrate
from .fit import Fit

__all__ = ["Fit", "calibrate"]
