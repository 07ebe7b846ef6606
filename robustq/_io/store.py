"""A sweep's Zarr store, written chunk by chunk so that a broken run can go on."""

import os
import shutil
import uuid
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from .._analysis.sweep.chunks import Chunks
from .._analysis.sweep.results import PENDING
from .._extras import require
from .atomic import PathLike, check_writable

FORMAT, FORMAT_VERSION = "robustq sweep", 1

_LOADED_BYTES = 2**28


class Store:
    """The store at `path` for the sweep `blank`: a new one, or the one that it began earlier.

    `identity` has a digest for each thing that decides the results. An existing store keeps its
    own chunks, so a run may go on with another machine or executor.
    """

    def __init__(
        self, path: PathLike, blank: xr.Dataset, chunks: Chunks, identity: dict[str, str]
    ) -> None:
        self._zarr, self._shown = require("zarr", "zarr"), os.fspath(path)
        self._path = Path(os.path.expanduser(path)).resolve()  # noqa: PTH111 (Path's raises on ~name)
        if not self._path.exists() or (self._path.is_dir() and not any(self._path.iterdir())):
            self._create(blank, chunks, identity)
        self._check(identity)
        self._group = self._zarr.open_group(self._path, mode="r+")
        self._names = list(map(str, blank.data_vars))
        # The status is written last: a chunk that has one is whole.
        names = sorted(self._names, key=lambda name: name == "status")
        self._arrays = {
            name: self._group[name].with_config({"write_empty_chunks": True}) for name in names
        }
        self.chunks = Chunks(chunks.shape, self._arrays["status"].chunks)
        self._note_versions(blank)

    def finished(self, chunk: int) -> np.ndarray | None:
        """The chunk's statuses if all of it is there, and None if it has to be solved."""
        place, status = self.chunks.place(chunk), None
        for name, array in self._arrays.items():
            key = array.metadata.encode_chunk_key(place + (0,) * (array.ndim - len(place)))
            if not (self._path / name / key).is_file():
                return None
            try:
                status = array[self.chunks.slices(chunk)]
            except (RuntimeError, ValueError):  # as after a power cut, or a copy broken off
                return None
        return None if np.any(status == PENDING) else status

    def write(self, chunk: int, parts: dict[str, np.ndarray]) -> None:
        for name, array in self._arrays.items():
            array[self.chunks.slices(chunk)] = parts[name].astype(array.dtype)

    def dataset(self, failed: int) -> xr.Dataset:
        """Mark the store complete and open it. A large one is read only as it is used."""
        if self._group.attrs.get("failed") != failed:
            self._group.attrs["failed"] = failed
        dataset = xr.open_zarr(self._path, chunks=None)  # pyright: ignore[reportArgumentType]
        dataset = dataset[self._names]  # A store has no order of its own.
        return dataset.load() if dataset.nbytes <= _LOADED_BYTES else dataset

    def _create(self, blank: xr.Dataset, chunks: Chunks, identity: dict[str, str]) -> None:
        """Build the store beside its place and then move it there, so that none is half made."""
        if not self._path.exists():
            check_writable(self._shown)
        scratch = self._path.with_name(f".{uuid.uuid4().hex}.zarr")
        labels = blank.drop_vars(list(blank.data_vars)).assign_attrs(
            format=FORMAT, format_version=FORMAT_VERSION
        )
        labels.attrs |= {f"digest_of_{name}": digest for name, digest in identity.items()}
        try:
            labels.to_zarr(scratch, mode="w-", zarr_format=3, consolidated=False)
            group = self._zarr.open_group(scratch, mode="r+")
            for name, variable in blank.items():
                group.create_array(
                    name,
                    shape=variable.shape,
                    chunks=chunks.box + variable.shape[len(chunks.box) :],
                    dtype=variable.dtype,
                    fill_value=variable.data.flat[0],
                    compressors=self._zarr.codecs.ZstdCodec(level=1, checksum=True),
                    dimension_names=variable.dims,
                    attributes=variable.attrs,
                )
            # Without the summary, xarray warns each reader; with it, Zarr warns only the writer.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                self._zarr.consolidate_metadata(scratch)
            if self._path.exists():
                self._path.rmdir()
            scratch.rename(self._path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _check(self, identity: dict[str, str]) -> None:
        remedy = "it is left as it is; choose another name, or delete it"
        try:
            found = self._zarr.open_group(self._path, mode="r").attrs
        except PermissionError:
            raise
        except (OSError, ValueError, TypeError, KeyError):
            found = {}
        if found.get("format") != FORMAT:
            raise ValueError(f"{self._shown} exists and is not a sweep's store; {remedy}")
        if found.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"{self._shown} has format version {found.get('format_version')!r}, and this "
                f"robustq writes version {FORMAT_VERSION}; {remedy}"
            )
        others = [name for name in identity if found.get(f"digest_of_{name}") != identity[name]]
        if others:
            raise ValueError(
                f"{self._shown} belongs to a different sweep, which differs in its "
                f"{' and '.join(others)}; {remedy}"
            )

    def _note_versions(self, blank: xr.Dataset) -> None:
        before, now = self._group.attrs.get("versions"), blank.attrs["versions"]
        if before != now and "failed" not in self._group.attrs:
            warnings.warn(
                f"{self._shown} was begun with {before} and goes on with {now}; "
                f"the last digits may differ from those of an unbroken run",
                stacklevel=4,
            )
