"""The folder that keeps compiled code between processes.

An entry is code that will be run, so it is read only if it is whole, and nobody but this user can
have written it. Whatever is wrong with an entry or with the disk, the remedy is to do without it.
"""

import contextlib
import os
import re
import stat
import tempfile
import zlib
from pathlib import Path

import platformdirs

MAX_BYTES = 256 * 2**20
"""Room for some hundreds of searches. Beyond it the entries that were used longest ago go."""

MAX_ENTRIES = 4000
"""Each write lists the folder, which must stay quick when the entries are small."""

_SUFFIX = ".robustq"
# Release 0.1.0 also had JAX write its own entries to the folder, and never removed them.
_JAX_ENTRY = re.compile(r"jit_.*-[0-9a-f]{64}-(cache|atime)")


def is_off() -> bool:
    """Whether the user has asked for no cache at all."""
    return os.environ.get("ROBUSTQ_CACHE_DIR", "on").strip().lower() in ("", "off")


def folder() -> Path | None:
    """Where the entries are; None if the cache is off. A URL is no folder, and is passed over."""
    if is_off():
        return None
    try:
        for name in ("ROBUSTQ_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
            chosen = os.environ.get(name, "")
            if chosen.lower() == "off":
                return None
            if chosen and "://" not in chosen:
                return Path(chosen).expanduser()
        return _default_folder()
    except (OSError, RuntimeError):  # There is no home folder.
        return None


def _default_folder() -> Path:
    return platformdirs.user_cache_path("robustq", appauthor=False)


def read(key: str) -> bytes | None:
    """What was written under `key`; None if it is missing, damaged or not private."""
    if (home := folder()) is None:
        return None
    path = home / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            content = zlib.decompress(file.read())  # This verifies a checksum.
    except (OSError, zlib.error):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    # The key is inside too, so that a renamed entry does not pass for another.
    return content[len(key) :] if content.startswith(key.encode()) else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # On Windows the user's profile is private as a whole.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def write(key: str, content: bytes) -> None:
    """Keep `content` if the disk allows. Of two processes that race, the later one's stays."""
    if (home := folder()) is None:
        return
    with contextlib.suppress(OSError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        # With the entries' suffix, what a killed process leaves behind is trimmed like them.
        handle, scratch = tempfile.mkstemp(_SUFFIX, "unfinished-", home)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(zlib.compress(key.encode() + content, level=1))
            Path(scratch).replace(home / f"{key}{_SUFFIX}")
        finally:
            Path(scratch).unlink(missing_ok=True)
        _trim(home)


def _trim(home: Path) -> None:
    """Remove entries, least recently used first, until the folder is within its bounds."""
    # In a folder that the user chose, JAX's entries may be those of their other programs.
    all_ours = False
    with contextlib.suppress(RuntimeError):
        all_ours = home == _default_folder()
    entries = []
    for path in home.iterdir():
        if path.suffix == _SUFFIX or (all_ours and _JAX_ENTRY.fullmatch(path.name)):
            with contextlib.suppress(OSError):  # Another process may be trimming too.
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), 1):
        total += size
        if total > MAX_BYTES or count > MAX_ENTRIES:
            with contextlib.suppress(OSError):
                path.unlink()
