"""Which data files a problem was read from. A problem itself holds only numbers."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple


class DataFile(NamedTuple):
    """A file's name without its folder, the columns that were read, and the number of rows."""

    name: str
    columns: tuple[str, ...]
    rows: int


DataFiles = dict[str, DataFile]
"""By the dotted path of the part that each file gave, such as `market` or `claim.amount`."""

_recording: contextvars.ContextVar[DataFiles] = contextvars.ContextVar("data_files")


@contextlib.contextmanager
def recording() -> Iterator[DataFiles]:
    """Yield a dictionary that gets the data files of the problem which is read in the block."""
    token = _recording.set({})
    try:
        yield _recording.get()
    finally:
        _recording.reset(token)


def record(where: str, path: Path, columns: Iterable[object], rows: int) -> None:
    """Note that the part at `where` was read from `path`."""
    _recording.get({})[where] = DataFile(path.name, tuple(map(str, columns)), rows)


def forget(where: str) -> None:
    """Note that the part at `where` is replaced, with all the parts inside it."""
    files = _recording.get({})
    for inside in [path for path in files if f"{path}.".startswith(f"{where}.")]:
        del files[inside]


def stock_names(files: DataFiles) -> tuple[str, ...] | None:
    """The columns that the market was estimated from, if it was."""
    return files["market"].columns if "market" in files else None
