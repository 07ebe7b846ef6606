"""The speed of sweeps: against the faster peer, with derivatives, over cores, and into a store.

Run `python -m benchmarks.sweep`. It runs unchanged on whatever devices JAX finds.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import robustq as rq
from robustq._analysis.cores import cores
from robustq._cli.output import print_table

from .cases import expected, problem
from .measuring import in_a_new_process, peak_bytes, prepare
from .peers import faster_peer_seconds

CASE = "paper_alpha_025"
CENTRE = {"alpha": 0.25, "theta": 0.25, "x": 15.17}


def around(*counts: int) -> dict[str, np.ndarray]:
    """Axes from 40% below the case's values to about 40% above, through the case itself."""
    return {
        name: centre * (1 + 0.8 * (np.arange(count) - count // 2) / count)
        for (name, centre), count in zip(CENTRE.items(), counts, strict=True)
    }


def seconds_per_member(counts: tuple[int, ...], repeats: int, **options: Any) -> float:
    """The best of some warm sweeps, each checked against the reference."""
    base, wanted, times = problem(CASE), expected(CASE), []
    rq.sweep(base, around(2, 2, 2), derivatives=options.get("derivatives", ()), progress=False)
    for _ in range(repeats):
        start = time.perf_counter()
        result = rq.sweep(base, around(*counts), progress=False, **options)
        times.append(time.perf_counter() - start)
        assert result.attrs["failed"] == 0 and float(result["residual"].max()) < 1e-8
        for name in ("value", "multiplier", "certainty_equivalent"):
            np.testing.assert_allclose(result[name].sel(CENTRE), wanted[name], rtol=1e-8)
    return min(times) / np.prod(counts)


def into_a_store(counts: tuple[int, ...]) -> tuple[float, float]:
    """Seconds per member, and the most bytes that the process has held."""
    with tempfile.TemporaryDirectory() as folder:
        seconds = seconds_per_member(counts, 1, out=Path(folder) / "run.zarr")
    return seconds, peak_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer members, and one run of each")
    quick = parser.parse_args().quick
    small, large, repeats = (
        ((10, 10, 20), (20, 25, 40), 1) if quick else ((25, 20, 20), (100,) * 3, 5)
    )
    # Each process would otherwise take most of a GPU's memory for itself.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    prepare()
    peer = faster_peer_seconds(problem(CASE), 10 * repeats)
    plain = seconds_per_member(small, repeats)
    sloped = seconds_per_member(small, repeats, derivatives=list(CENTRE))
    stored, peak = in_a_new_process(into_a_store, large)
    few, many = f"{np.prod(small):,}", f"{np.prod(large):,}"
    rows = [
        ("", "µs a solve", "Ratio", "Target"),
        ("The faster peer", f"{1e6 * peer:,.0f}", "", ""),
        (f"{few} members", f"{1e6 * plain:.1f}", f"{peer / plain:.0f} × the peer's rate", "≥ 400"),
        ("  with 3 derivatives", f"{1e6 * sloped:.1f}", f"{sloped / plain:.2f} × the time", "≤ 3"),
    ]
    if jax.default_backend() == "cpu" and sys.platform == "linux" and cores() >= 2:
        one, two = (in_a_new_process(seconds_per_member, small, repeats, on=n) for n in (1, 2))
        rows.append(("  on one core", f"{1e6 * one:.1f}", "", ""))
        rows.append(("  on two cores", f"{1e6 * two:.1f}", f"{one / two:.2f} × the rate", "≥ 1.6"))
    rate = f"{plain / stored:.2f} × the rate"
    rows.append((f"{many} to a store", f"{1e6 * stored:.1f}", rate, "about 1"))
    rows.append(("  peak memory", "", f"{peak / 1e9:.2f} GB", "< 2"))
    devices = f"{jax.local_device_count()} × {jax.devices()[0].device_kind}"
    print(f"Warm sweeps around {CASE}; jax {jax.__version__}, {cores()} cores, {devices}\n")
    print_table(rows)


if __name__ == "__main__":
    main()
