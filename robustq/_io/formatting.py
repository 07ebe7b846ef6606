"""Numbers and columns as text for people. It imports nothing that would delay `--help`."""

from collections.abc import Iterable, Sequence
from typing import Any


def number(value: Any, digits: int = 6) -> str:
    """`value` to `digits` significant figures; a large amount in full, with separators."""
    value = float(value) + 0.0  # -0.0 becomes 0.0
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def percent(share: Any, digits: int = 4) -> str:
    """A share, such as 0.005, as a percentage: 0.5%."""
    return f"{number(100 * float(share), digits)}%"


def in_words(items: Sequence[str]) -> str:
    """`a, b and c`."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def aligned(rows: Iterable[Sequence[Any]], align: str = "<") -> list[str]:
    """Rows of text and numbers as indented lines, aligned by `align` and then to the right."""
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    count = max(map(len, cells), default=0)
    widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(count)]
    lines = []
    for row in cells:
        columns = zip(row, align.ljust(count, ">"), widths, strict=False)
        lines.append("".join(f"  {cell:{side}{width}}" for cell, side, width in columns).rstrip())
    return lines
