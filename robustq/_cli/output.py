"""What commands print: aligned text for people, strict JSON for programs."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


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


def number(value: Any, digits: int = 6) -> str:
    """`value` to `digits` significant figures; a large amount in full, with separators."""
    value = float(value) + 0.0  # -0.0 becomes 0.0
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def print_table(rows: Iterable[Sequence[Any]], align: str = "<") -> None:
    """Print rows of text and numbers in columns, aligned by `align` and then to the right."""
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    count = max(map(len, cells), default=0)
    widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(count)]
    for row in cells:
        columns = zip(row, align.ljust(count, ">"), widths, strict=False)
        print("".join(f"  {cell:{side}{width}}" for cell, side, width in columns).rstrip())
