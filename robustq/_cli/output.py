"""What commands print: aligned text for people, strict JSON for programs."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._io.formatting import aligned
from .._io.formatting import number as number


def note(message: str) -> None:
    """Tell the user something that is not part of the result, on standard error."""
    print(f"robustq: note: {message}", file=sys.stderr)


def print_json(result: Mapping[str, Any]) -> None:
    """Print one JSON object. Arrays become lists; NaN and infinities, which JSON lacks, null."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(rows: Iterable[Sequence[Any]], align: str = "<") -> None:
    """Print rows of text and numbers in columns, aligned by `align` and then to the right."""
    for line in aligned(rows, align):
        print(line)
