"""Letting go of executables before the process runs out of memory mappings.

An executable takes up to some thousands of them, and Linux allows a process 65,530 by default. XLA
does not survive reaching that limit, as a long study of many structures of problem would.
"""

import threading
import weakref
from pathlib import Path
from typing import Protocol

# The rest is left for the next executables, and for those that the user compiles with `jax.jit`.
_SHARE_OF_LIMIT = 0.5
# So many stay whatever happens, or the programs that one loop calls could push each other out.
_LEAST_KEPT = 32


class Releasable(Protocol):
    """Something with an executable, which it can get again."""

    last_used: float

    def release(self) -> None:
        """Drop the executable."""


_loaded: weakref.WeakSet[Releasable] = weakref.WeakSet()
_lock = threading.Lock()


def make_room_for(program: Releasable) -> None:
    """Note that `program` takes an executable. If room is short, the older half lose theirs."""
    with _lock:
        if is_crowded():
            by_last_use = sorted(_loaded, key=lambda each: each.last_used)
            for each in by_last_use[: -max(len(by_last_use) // 2, _LEAST_KEPT)]:
                each.release()
                _loaded.discard(each)
        _loaded.add(program)


def is_crowded() -> bool:
    """Whether the process has used its share of mappings. Only Linux has such a limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_LIMIT * limit
    except (OSError, ValueError):
        return False
