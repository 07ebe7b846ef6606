"""From a path to its text: the size limit and the encoding, for every reader."""

import codecs
import contextlib
import difflib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from .atomic import PathLike

MAX_FILE_BYTES = 256 * 2**20

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Begin the message of any `ValueError` in the block with the `source` of the bad input."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def read_bytes(path: PathLike) -> bytes:
    """The content of a file or a pipe; `ValueError` if it is missing, unreadable or too large."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file name, got {path!r:.80}")
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises for a name like ~$a.xlsx)
    try:
        if file.stat().st_size <= MAX_FILE_BYTES:
            with file.open("rb") as stream:
                content = stream.read(MAX_FILE_BYTES + 1)
            if len(content) <= MAX_FILE_BYTES:
                return content
    except FileNotFoundError:
        neighbours = [entry.name for entry in file.parent.glob("*")]
        raise ValueError(f"there is no file {file}{suggestion(file.name, neighbours)}") from None
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from None
    raise ValueError(
        f"{file} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB; "
        f"save only the columns that you need"
    )


def decode(content: bytes, encoding: str | None = None) -> str:
    """`content` as text with plain line ends. Without a mark it is UTF-8, or else Windows-1252."""
    chosen = encoding or _encoding(content)
    try:
        text = content.decode(chosen)
    except (LookupError, TypeError):
        raise ValueError(f"unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'") from None
    except UnicodeError:
        raise ValueError(f"the file is not {chosen} text; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError("the file is not text; save it as UTF-8 text")
    # Ctrl-Z ends the files of some Windows tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            content.decode(encoding)
        except UnicodeError:
            continue
        return encoding
    return "latin-1"


def suggestion(name: object, known: Iterable[str]) -> str:
    """The words that offer the nearest of `known` for a mistyped `name`, if one is near."""
    by_lower = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).strip().lower(), by_lower, n=1)
    return f" (did you mean {by_lower[nearest[0]]!r}?)" if nearest else ""
