"""TOML and JSON as text: parsing with advice on the usual slips, and writing."""

import json
import math
import re
import tomllib
from typing import Any

import tomli_w

_LAST_COMMA = "the last entry takes no comma after it"
# What to say of a line that does not parse, by the first of these patterns that it holds.
_ADVICE = {
    r"[“”‘’„]": 'use straight quotes (")',
    r"^\s*(```|//|/\*)": "delete this line, which is no part of the format",
    r"^\s*[}\]]|,\s*}": _LAST_COMMA,
    r"\\": "write paths with forward slashes",
    r"[=:]\s*-?\d+,\d": "write numbers with a decimal point and no thousands separator",
    r"[\s=:\[,-]\.\d|\d\.(?!\d)": "a decimal point needs a digit on each side, as in 0.5",
    r"\d\s*%": "write a percentage as a fraction, as in 0.05",
    r"[\xa0\u2212\u2013]": "retype its spaces and minus signs, which are typographic ones",
    r"=\s*[A-Za-z]": "text needs quotes around it",
}


def parse(text: str, suffix: str) -> Any:
    """The content of a TOML or JSON document. JSON is known by its suffix or its opening brace."""
    if not text.strip():
        raise ValueError("the file is empty; `robustq init` writes an example")
    is_json = suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().split("\n")[-1]
        advice = next((f"; {say}" for slip, say in _ADVICE.items() if re.search(slip, line)), "")
        if "trailing comma" in str(error):  # From Python 3.13, the line is the comma's own.
            advice = f"; {_LAST_COMMA}"
        raise ValueError(
            f"not a valid {'JSON' if is_json else 'TOML'} problem file: {error}, "
            f"in {line.strip()[:80]!r}{advice}"
        ) from None
    except RecursionError:
        raise ValueError("not a problem file: it is nested too deeply") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object, refusing a key that comes twice; `json` itself would keep the last."""
    table = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice; keep one")
        table[key] = value
    return table


def render(document: dict[str, Any], suffix: str) -> str:
    """`document` in the format that `suffix` names."""
    if suffix.lower() == ".toml":
        return tomli_w.dumps(document)
    if suffix.lower() == ".json":
        return json.dumps(_without_infinity(document), indent=2, allow_nan=False) + "\n"
    raise ValueError(f"a problem file's name must end in .toml or .json, got {suffix!r}")


def _without_infinity(value: Any) -> Any:
    # JSON has no infinity, which a truncation point may be.
    if isinstance(value, dict):
        return {key: _without_infinity(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_without_infinity(entry) for entry in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value
