"""Solving many problems of one structure, each of which is a *member* of the sweep.

`sweep.py` puts the parts together. `axes.py` says which members there are, `job.py` what is
computed for each, and `chunks.py` how they are grouped. `executors.py` hands the chunks to workers,
which solve them in `devices.py`. The results go to memory (`results.py`) or to a store
(`resuming.py`).
"""
