"""Scripts that measure robustq. Run one from the checkout with `python -m benchmarks.NAME`."""
