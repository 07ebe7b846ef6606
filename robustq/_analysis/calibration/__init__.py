"""Fitting parameters to observations, through the solver's implicit derivatives.

`calibrate.py` puts the parts together. `coordinates.py` makes one vector of the free parameters,
and `misfit.py` gives the residuals and their Jacobian at any such vector. From each start
(`starts.py`) there is a *run* (`runs.py`) of `levenberg_marquardt.py` or of `optax_method.py`.
`linear_model.py` has the linear algebra for the steps and the standard errors.
"""

from .calibrate import calibrate
from .fit import Fit

__all__ = ["Fit", "calibrate"]
