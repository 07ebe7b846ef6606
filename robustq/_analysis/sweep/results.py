"""A sweep's results as labelled arrays."""

from typing import Any

import numpy as np
import xarray as xr

from ..._io.store import Region
from ..._solvers.status import Status
from .axes import Members
from .job import Variable

PENDING = -1
"""The status of a member that has not been solved yet."""

MAX_BYTES = 4 * 2**30
"""The most results to hold in memory: what a laptop can spare."""


def blank_dataset(
    members: Members,
    variables: list[Variable],
    p: np.ndarray | None,
    dtype: np.dtype,
    attributes: dict[str, Any],
) -> xr.Dataset:
    """The result before any member is solved. Its variables take no memory, and are read-only."""
    arrays = {}
    for name, long_name, own_sizes in variables:
        sizes, about = members.sizes | own_sizes, {"long_name": long_name}
        blank = np.int8(PENDING) if name == "status" else dtype.type(np.nan)
        if name == "status":
            # The names of the CF conventions, which tools for netCDF and Zarr understand.
            meanings = " ".join(["pending", *(status.name.lower() for status in Status)])
            about |= {"flag_values": [PENDING, *map(int, Status)], "flag_meanings": meanings}
        arrays[name] = tuple(sizes), np.broadcast_to(blank, tuple(sizes.values())), about
    return xr.Dataset(arrays, members.coordinates() | ({} if p is None else {"p": p}), attributes)


class InMemory:
    """Where results go when there is no store. It is read and written as a `Store` is."""

    def __init__(self, blank: xr.Dataset, chunk_shape: tuple[int, ...]) -> None:
        size = sum(variable.nbytes for variable in blank.data_vars.values())
        if size > MAX_BYTES:
            raise ValueError(
                f"the results would take {size / 2**30:,.1f} GiB, and the limit in memory is "
                f"{MAX_BYTES // 2**30} GiB; write them to a store whose name ends in .zarr"
            )
        self.chunk_shape = chunk_shape
        self._blank = blank
        self._arrays = {
            name: np.array(variable.data, order="C") for name, variable in blank.items()
        }

    def read(self, region: Region) -> None:
        """Nothing: no earlier run or other writer has left a chunk here."""

    def write(self, region: Region, parts: dict[str, np.ndarray]) -> None:
        for name, part in parts.items():
            self._arrays[name][region] = part

    def finish(self, failed: int) -> xr.Dataset:
        return self._blank.copy(data=self._arrays).assign_attrs(failed=failed)
