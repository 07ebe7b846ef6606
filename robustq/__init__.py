"""Optimal investment beside a claim whose dependence on the market is unknown."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._analysis.calibration import Fit, calibrate
    from ._analysis.pricing import indifference_price
    from ._analysis.sensitivities import sensitivities
    from ._analysis.stress import stress_test
    from ._analysis.sweep.sweep import sweep
    from ._io.problems import from_dict, load, save, to_dict
    from ._io.tables.reading import read_column, read_table
    from ._model.constraints import Cap, ExpectedShortfall, Floor, Leverage, ValueAtRisk
    from ._model.distributions.base import AbstractDistribution
    from ._model.distributions.elementary import Constant, LogNormal, TruncatedNormal, Uniform
    from ._model.distributions.samples import Empirical
    from ._model.distributions.tabulated import Tabulated
    from ._model.markets.base import BlackScholes, Kernel
    from ._model.markets.multi_asset import MultiAsset
    from ._model.problem import Problem
    from ._model.utilities import AbstractUtility, Power, WeightedExponential
    from ._numerics.projection import project_monotone
    from ._solvers.feasibility.cheapest import minimum_budget
    from ._solvers.projected_gradient.solver import ProjectedGradient
    from ._solvers.shooting import Shooting
    from ._solvers.solution import Solution
    from ._solvers.solve import solve, solve_lagrangian
    from ._solvers.status import ConvergenceError, InfeasibleError, Status
    from ._solvers.verification import verify
    from ._trading.backtest import backtest
    from ._trading.strategy import Strategy, replicate

__all__ = [
    "AbstractDistribution",
    "AbstractUtility",
    "BlackScholes",
    "Cap",
    "Constant",
    "ConvergenceError",
    "Empirical",
    "ExpectedShortfall",
    "Fit",
    "Floor",
    "InfeasibleError",
    "Kernel",
    "Leverage",
    "LogNormal",
    "MultiAsset",
    "Power",
    "Problem",
    "ProjectedGradient",
    "Shooting",
    "Solution",
    "Status",
    "Strategy",
    "Tabulated",
    "TruncatedNormal",
    "Uniform",
    "ValueAtRisk",
    "WeightedExponential",
    "backtest",
    "calibrate",
    "from_dict",
    "indifference_price",
    "load",
    "minimum_budget",
    "project_monotone",
    "read_column",
    "read_table",
    "replicate",
    "save",
    "sensitivities",
    "solve",
    "solve_lagrangian",
    "stress_test",
    "sweep",
    "to_dict",
    "verify",
]

# A name is imported when first used, so that `robustq --help` does not wait for JAX.
_HOMES = {
    "_trading.backtest": "backtest",
    "_analysis.calibration": "Fit calibrate",
    "_analysis.pricing": "indifference_price",
    "_analysis.sensitivities": "sensitivities",
    "_trading.strategy": "Strategy replicate",
    "_analysis.stress": "stress_test",
    "_io.problems": "from_dict load save to_dict",
    "_analysis.sweep.sweep": "sweep",
    "_io.tables.reading": "read_column read_table",
    "_model.constraints": "Cap ExpectedShortfall Floor Leverage ValueAtRisk",
    "_model.distributions.base": "AbstractDistribution",
    "_model.distributions.elementary": "Constant LogNormal TruncatedNormal Uniform",
    "_model.markets.base": "BlackScholes Kernel",
    "_model.markets.multi_asset": "MultiAsset",
    "_model.problem": "Problem",
    "_model.distributions.samples": "Empirical",
    "_model.distributions.tabulated": "Tabulated",
    "_model.utilities": "AbstractUtility Power WeightedExponential",
    "_solvers.feasibility.cheapest": "minimum_budget",
    "_solvers.projected_gradient.solver": "ProjectedGradient",
    "_numerics.projection": "project_monotone",
    "_solvers.shooting": "Shooting",
    "_solvers.solution": "Solution",
    "_solvers.solve": "solve solve_lagrangian",
    "_solvers.status": "ConvergenceError InfeasibleError Status",
    "_solvers.verification": "verify",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module 'robustq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "plot"])
