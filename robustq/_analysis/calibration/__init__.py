"""Fitting parameters to observations, through the solver's implicit derivatives."""

from ..fit import Fit
from .calibrate import calibrate

__all__ = ["Fit", "calibrate"]
