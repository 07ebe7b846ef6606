"""Taking a law as an argument."""

from typing import Any

from ..part import with_array_leaves
from .base import AbstractDistribution

NEGATIVE_AMOUNT = (
    "must be the law of an amount, but it can be negative; give losses as positive numbers, "
    "and put Loss(...) around the whole"
)


def as_distribution(value: Any) -> Any:
    """Convert to a law. What is none passes through, for the check to name it."""
    return with_array_leaves(value)


def check_distribution(label: str, value: Any) -> None:
    """Raise `ValueError` unless `value` is a law."""
    if not isinstance(value, AbstractDistribution):
        raise ValueError(
            f"{label} must be a distribution, such as Gamma(2, 1) or Empirical(losses), "
            f"got {value!r:.80}"
        )
