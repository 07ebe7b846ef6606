"""What is built on a solve: sweeps, calibration, pricing and trading."""
