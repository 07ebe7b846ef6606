"""Sending a job to other processes, with any of the user's classes that they cannot import."""

import dataclasses
import functools
import io
import pickle
from typing import Any

import cloudpickle
import equinox as eqx
import jax

from .job import Job


class PortableJob:
    """A job that is pickled at most once, and unpickled at most once in each worker."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._x64 = job.x64

    def __getstate__(self) -> dict[str, Any]:
        return {"_pickled": self._pickled, "_x64": self._x64}

    @functools.cached_property
    def _pickled(self) -> bytes:
        buffer = io.BytesIO()
        _Pickler(buffer).dump(self.job)
        return buffer.getvalue()

    @functools.cached_property
    def job(self) -> Job:
        return _unpickled(self._pickled, self._x64)


# Each unpickling makes the user's classes anew, and a new class is compiled anew. A worker seldom
# serves more sweeps at once than this.
@functools.lru_cache(maxsize=4)
def _unpickled(pickled: bytes, x64: bool) -> Job:
    with jax.enable_x64(x64):  # A JAX array that the user's code refers to keeps its precision.
        return pickle.loads(pickled)


class _Pickler(cloudpickle.Pickler):
    """cloudpickle, mended for equinox classes from a script, a notebook or a function.

    cloudpickle rebuilds such a class empty, and then sets its attributes. But equinox registers a
    class with JAX as it is made, so the fields have to be there from the start.
    """

    def reducer_override(self, obj: Any) -> Any:
        reduced = super().reducer_override(obj)
        if reduced is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return reduced
        is_static = {f.name: f.metadata.get("static", False) for f in dataclasses.fields(obj)}
        arguments = type(obj), obj.__name__, obj.__bases__, is_static
        return _class_with_fields, arguments, *reduced[2:]


def _class_with_fields(
    metaclass: type, name: str, bases: tuple[type, ...], is_static: dict[str, bool]
) -> type:
    """A class with no methods yet. Its fields' types, defaults and `__init__` come with those."""
    fields = {field: eqx.field(static=static, kw_only=True) for field, static in is_static.items()}
    return metaclass(name, bases, {"__annotations__": dict.fromkeys(fields, Any), **fields})
