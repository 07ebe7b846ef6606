"""The versions of the format of problem files."""

from typing import Any

from .keys import numbers

LATEST = 2

# The keys of the problem, and of each kind, that version 1 has. A file that needs any other says
# version 2, so that a release that knows only version 1 asks for an upgrade.
_VERSION_1 = {
    "problem": "utility claim market alpha x constraints",
    "weighted_exponential": "weights gammas",
    "power": "gamma",
    "constant": "value",
    "uniform": "low high",
    "truncated_normal": "mean std low high",
    "lognormal": "mu sigma",
    "empirical": "values weights",
    "tabulated": "probabilities values",
    "black_scholes": "r theta T sigma",
    "multi_asset": "r b sigma T times",
    "kernel": "distribution",
    "floor": "wealth",
    "cap": "wealth",
    "value_at_risk": "level wealth",
    "expected_shortfall": "level wealth",
}


def check_version(version: Any) -> None:
    """Raise `ValueError` unless this release reads files of `version`."""
    if numbers(version, "version") not in range(1, LATEST + 1):
        raise ValueError(
            f"version {version!r} is not known: this robustq reads versions 1 to {LATEST}; "
            f"a later version needs a newer robustq"
        )


def least_version(problem: dict[str, Any]) -> int:
    """The first version that has all the kinds and keys in the description of a problem."""
    return 1 if _fits_version_1(problem) else LATEST


def _fits_version_1(described: Any) -> bool:
    if isinstance(described, list):
        return all(_fits_version_1(entry) for entry in described if isinstance(entry, dict))
    if not isinstance(described, dict):
        return True
    keys = _VERSION_1.get(described.get("kind", "problem"))
    if keys is None or not described.keys() <= {"kind", *keys.split()}:
        return False
    return all(map(_fits_version_1, described.values()))
