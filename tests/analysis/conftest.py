"""Counting what a sweep solves."""

import pytest

from robustq._analysis.sweep import devices


@pytest.fixture
def solved(monkeypatch):
    """The number of members in each chunk that this process solves."""
    counts, compute = [], devices.compute

    def counting(job, values, **options):
        counts.append(len(next(iter(values.values()))))
        return compute(job, values, **options)

    monkeypatch.setattr(devices, "compute", counting)
    return counts
