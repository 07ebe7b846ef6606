"""A sweep's Zarr store, written chunk by chunk so that a broken run can go on.

There is no lock. Zarr replaces each file atomically, and writers of the same sweep write the same
numbers, so several may share a store, and one that dies leaves nothing in the others' way.
"""

import contextlib
import functools
import os
import shutil
import threading
import uuid
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._extras import require
from .atomic import PathLike, check_writable

FORMAT, FORMAT_VERSION = "robustq sweep", 1

Region = tuple[slice, ...]
"""One chunk's range along each of the sweep's axes."""

# A result up to this size fits in any machine's memory, and is handier there than on disk.
_MAX_LOADED_BYTES = 256 * 2**20
_CHANGING_WARNING_FILTERS = threading.Lock()  # `catch_warnings` is not safe between threads.


class Store:
    """The sweep's store at `path`. If there is none, one is made in the likeness of `blank`.

    An existing store keeps its own attributes and its own `chunk_shape`, so that a run may go on
    with another machine or executor. It is for the caller to see that it holds the same sweep.
    """

    def __init__(self, path: PathLike, blank: xr.Dataset, chunk_shape: tuple[int, ...]) -> None:
        self.name = os.fspath(path)
        self._zarr, self._blank = require("zarr", "zarr"), blank
        self._path = Path(os.path.expanduser(path)).resolve()  # noqa: PTH111 (Path's raises on ~name)
        if _is_vacant(self._path):
            try:
                self._create(chunk_shape)
            except (OSError, ValueError):
                if _is_vacant(self._path):  # Otherwise another writer has just made it.
                    raise
        self.attributes = self._checked_attributes()
        self._group = self._zarr.open_group(self._path, mode="r+")
        self.chunk_shape: tuple[int, ...] = self._group["status"].chunks

    def refusal(self, reason: str) -> ValueError:
        """The error for a store that this sweep must not use."""
        return ValueError(
            f"{self.name} {reason}; it is left as it is; choose another name, or delete it"
        )

    def read(self, region: Region) -> dict[str, np.ndarray] | None:
        """Each variable's part of a chunk; None if any is unwritten, missing or damaged."""
        position = [side.start // step for side, step in zip(region, self.chunk_shape, strict=True)]
        parts = {}
        for name, array in self._arrays.items():
            # Zarr would read a missing file as NaN, which is also the result of a failed member.
            key = array.metadata.encode_chunk_key((*position, *[0] * (array.ndim - len(position))))
            if not (self._path / name / key).is_file():
                return None
            try:
                parts[name] = array[region]
            except (RuntimeError, ValueError):  # as after a power cut, or a copy broken off
                return None
        return None if np.any(parts["status"] == self._arrays["status"].fill_value) else parts

    def write(self, region: Region, parts: dict[str, np.ndarray]) -> None:
        """Write each variable's part of a chunk."""
        for name, array in self._arrays.items():
            array[region] = parts[name].astype(array.dtype)

    def open(self) -> xr.Dataset:
        """The store as it stands, to be read as it is used."""
        return xr.open_zarr(self._path, chunks=None)  # pyright: ignore[reportArgumentType]

    def finish(self, failed: int) -> xr.Dataset:
        """Mark the store as finished, with so many `failed` members, and give its content."""
        if self._group.attrs.get("failed") != failed:
            self._group.attrs["failed"] = failed
        # A store keeps no order among its variables.
        dataset = self.open()[[*self._blank.data_vars, *self._blank.coords]]
        return dataset.load() if dataset.nbytes <= _MAX_LOADED_BYTES else dataset

    @functools.cached_property
    def _arrays(self) -> dict[str, Any]:
        """The variables in the order of writing. The status is last, to show a chunk is whole."""
        names = sorted(map(str, self._blank.data_vars), key=lambda name: name == "status")
        return {name: self._group[name].with_config({"write_empty_chunks": True}) for name in names}

    def _create(self, chunk_shape: tuple[int, ...]) -> None:
        """Build the store beside its place and then move it there, so that none is half made."""
        if not self._path.exists():
            check_writable(self.name)
        scratch = self._path.with_name(f".{uuid.uuid4().hex}.zarr")
        labels = self._blank.drop_vars(list(self._blank.data_vars))
        labels = labels.assign_attrs(format=FORMAT, format_version=FORMAT_VERSION)
        try:
            labels.to_zarr(scratch, mode="w-", zarr_format=3, consolidated=False)
            group = self._zarr.open_group(scratch, mode="r+")
            for name, variable in self._blank.items():
                group.create_array(
                    name,
                    shape=variable.shape,
                    chunks=chunk_shape + variable.shape[len(chunk_shape) :],
                    dtype=variable.dtype,
                    fill_value=variable.data.flat[0],
                    compressors=self._zarr.codecs.ZstdCodec(level=1, checksum=True),
                    dimension_names=variable.dims,
                    attributes=variable.attrs,
                )
            # Without consolidated metadata xarray warns each reader; with it, Zarr warns only us.
            with _CHANGING_WARNING_FILTERS, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                self._zarr.consolidate_metadata(scratch)
            with contextlib.suppress(FileNotFoundError):
                self._path.rmdir()
            scratch.rename(self._path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _checked_attributes(self) -> dict[str, Any]:
        try:
            attributes = dict(self._zarr.open_group(self._path, mode="r").attrs)
        except PermissionError:
            raise
        except (OSError, ValueError, TypeError, KeyError):
            attributes = {}
        if attributes.get("format") != FORMAT:
            raise self.refusal("exists and is not a sweep's store")
        if (version := attributes.get("format_version")) != FORMAT_VERSION:
            raise self.refusal(
                f"has format version {version!r}, and this robustq writes version {FORMAT_VERSION}"
            )
        return attributes


def _is_vacant(path: Path) -> bool:
    """Whether there is nothing at `path`, or an empty folder."""
    try:
        return not any(path.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return not path.is_file()
