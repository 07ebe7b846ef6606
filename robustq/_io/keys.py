"""Checking the keys of a table in a problem file, and the plain values under them.

`where` is always the dotted path of what is checked, such as `claim.amount`, for messages.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .text import suggestion

_TOP_LEVEL = ("alpha", "x", "version", "constraints", "dependence")


def check_keys(
    table: Mapping[str, Any], known: Collection[str], where: str, needed: Collection[str] = ()
) -> None:
    """Raise `ValueError` for a key that is not `known`, or for one that is `needed` and absent."""
    owner = where or "the problem"
    for key in table:
        if key not in known:
            hint = suggestion(key, known)
            if key in _TOP_LEVEL:
                hint = " (it belongs at the top of the file, above the first [table])"
            raise ValueError(
                f"unknown key {key!r} in {owner}{hint}; the keys are {', '.join(known)}"
            )
    if absent := [key for key in needed if table.get(key) is None]:
        raise ValueError(f"{owner} needs {' and '.join(absent)}")


def numbers(value: Any, where: str) -> Any:
    """A number or nested lists of them. JSON has no infinity, so that may be in quotes."""
    if isinstance(value, list | tuple):
        return [entry if type(entry) is float else numbers(entry, where) for entry in value]
    if isinstance(value, str) and re.fullmatch(r"[-+]?inf(inity)?", value, re.IGNORECASE):
        return float(value)
    if isinstance(value, str | bool | Mapping | None):
        hint = ", without quotes" if re.fullmatch(r"[-+.\deE ]+", str(value)) else ""
        if re.search(r"\d,\d|%", str(value)):
            hint = ", written as in 1200.5"
        raise ValueError(f"{where} takes numbers{hint}, got {value!r:.80}")
    return value


def flag(value: Any, where: str) -> bool:
    """True or false, and nothing that merely converts to one: the text "false" is true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{where} must be true or false, without quotes, got {value!r:.80}")
    return bool(value)
