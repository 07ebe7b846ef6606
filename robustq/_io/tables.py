"""Columns of numbers from CSV, TSV and Excel files."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .atomic import PathLike

if TYPE_CHECKING:
    import pandas as pd


def read_column(path: PathLike, column: str | None = None, **options: Any) -> np.ndarray:
    """One column of numbers."""
    return read_table(path, None if column is None else [column]).iloc[:, 0].dropna().to_numpy()


def read_table(
    path: PathLike, columns: Sequence[str] | None = None, **options: Any
) -> "pd.DataFrame":
    """Columns of numbers, rows aligned."""
    import pandas as pd

    table = pd.read_csv(path, float_precision="round_trip")
    if columns is None:
        return table.drop(columns="rownames", errors="ignore").select_dtypes("number").astype(float)
    return table.loc[:, list(columns)].astype(float)
