"""From a path to its text: the size limit and the encoding, for every reader."""

import codecs
import contextlib
import difflib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from .atomic import PathLike

MAX_FILE_BYTES = 256 * 2**20
_SAMPLE_BYTES = 4096  # Enough to tell an encoding that has no byte-order mark.

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# `surrogateescape` turns a byte that is no UTF-8 into U+DC00 plus the byte; this reads it again.
_ESCAPED_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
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
    chosen = encoding or _wide_encoding(content)
    try:
        text = content.decode(chosen) if chosen else _narrow_text(content)
    except (LookupError, TypeError):
        raise ValueError(f"unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'") from None
    except UnicodeError:
        raise ValueError(f"the file is not {chosen} text; save it as UTF-8") from None
    # Fixed-width exports pad a cell with NULs. Any others are the sign of a binary or damaged file.
    if "\0" in text:
        text = re.sub(r'(?<=[^\0-\x1f])\0+(?=[",;\t|\r\n])', "", text)
    if "\0" in text:
        raise ValueError("the file is not text; save it as UTF-8 text")
    # Ctrl-Z ends the files of some Windows tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if `content` is in one of them."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in its figures and delimiters: every second byte is zero.
    start = content[:_SAMPLE_BYTES]
    excess = start[1::2].count(0) - start[::2].count(0)
    if abs(excess) > len(start) / 4:
        return "utf-16-le" if excess > 0 else "utf-16-be"
    return None


def _narrow_text(content: bytes) -> str:
    """UTF-8, with any other byte read as Windows-1252: a file edited on two systems has both."""
    try:
        return content.decode()
    except UnicodeError:
        return content.decode(errors="surrogateescape").translate(_ESCAPED_BYTES)


def suggestion(name: object, known: Iterable[str]) -> str:
    """The words that offer the nearest of `known` for a mistyped `name`, if one is near."""
    by_lower = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).strip().lower(), by_lower, n=1)
    return f" (did you mean {by_lower[nearest[0]]!r}?)" if nearest else ""
