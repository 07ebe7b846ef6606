"""Solving many problems of one structure. `_io/sweep.py` puts the parts together."""
