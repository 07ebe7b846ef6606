"""A long process lets go of old executables, and gets them back when it needs them."""

import sys
import weakref
from pathlib import Path

import numpy as np
import pytest

from robustq._xla import mappings
from robustq._xla.compiled import compiled

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits mappings")


@compiled
def scaled(x, factor):
    return factor * x.cumsum()


def count_mappings():
    return Path("/proc/self/maps").read_text().count("\n")


def test_mappings_stop_growing_and_answers_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("ROBUSTQ_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(mappings, "_loaded", weakref.WeakSet())
    monkeypatch.setattr(mappings, "_LEAST_KEPT", 2)

    def growth(factors):
        before = count_mappings()
        for factor in factors:
            assert scaled(np.ones(100), factor)[-1] == 100 * factor
        return count_mappings() - before

    growth([0])
    unchecked = growth(range(1, 13))
    monkeypatch.setattr(mappings, "_SHARE_OF_LIMIT", 0)
    assert mappings.is_crowded()
    assert growth(range(13, 25)) < 0 < unchecked
    assert growth(range(1, 13)) < unchecked / 2
