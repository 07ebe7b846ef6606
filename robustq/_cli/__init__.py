"""The command line. No module here imports JAX, NumPy or pandas before its command runs."""
