"""A digest of Python objects that changes whenever their behaviour may have.

A user's class or function counts with its bytecode and with all that the code can read: defaults,
closures, globals, helper functions and the attributes of modules. Comments, line numbers and the
docstrings of classes do not count. robustq and the numerical libraries count by name only.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from .provenance import (
    are_pure,
    file_digest,
    globals_read,
    importable_from,
    is_library,
    modules_imported,
    name_of,
)

# What Python, dataclasses and equinox add to a class, and which says nothing about its behaviour.
_BOOKKEEPING = frozenset(
    """
    __abstractclassvars__ __abstractmethods__ __abstractvars__ __annotate_func__ __annotations__
    __annotations_cache__ __dataclass_fields__ __dataclass_params__ __dict__ __doc__ __firstlineno__
    __match_args__ __module__ __orig_bases__ __parameters__ __replace__ __repr__ __signature__
    __slotnames__ __static_attributes__ __weakref__ _abc_impl
    """.split()  # noqa: SIM905
)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...), type(NotImplemented))
# Enough for a large hand-written model. It stops a walk through somebody's whole application.
_MAX_OBJECTS = 20_000
_HEAP_TYPE = 1 << 9  # In `type.__flags__`: the class was made as the program ran.


class Fingerprint(NamedTuple):
    """What `fingerprint` found.

    Attributes:
        digest: Hexadecimal. It is the same in another process of the same version of Python.
        certain: Whether equal digests prove equal behaviour. They do not if the code may read
            something that cannot be followed, such as a file or another library.
        definitions: The classes and functions met that are not robustq's or a known library's.
    """

    digest: str
    certain: bool
    definitions: tuple[Any, ...]


def fingerprint(value: Any) -> Fingerprint:
    """The fingerprint of `value`: a class, a function, a tree structure, or data with them."""
    walk = _Walk()
    try:
        walk.add(value)
        walk.add_module_attributes()
    except RecursionError:
        walk.certain = False
    certain = walk.certain and are_pure(walk.names)
    return Fingerprint(walk.digest.hexdigest(), certain, tuple(walk.definitions))


class _Walk:
    """A walk through everything that a value refers to, feeding a hash as it goes."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.certain = True
        self.definitions: list[Any] = []
        self.names: set[str] = set()  # The globals and attributes that the user's code mentions.
        self.modules: list[types.ModuleType] = []
        self.open: list[int] = []  # The objects that the walk is inside, to notice a cycle.
        self.count = 0

    def write(self, *words: object) -> None:
        self.digest.update(repr(words).encode(errors="backslashreplace"))

    def add_all(self, label: str, values: Iterable[Any]) -> None:
        self.write(label)
        for value in values:
            self.add(value)
        self.write("end")

    def add(self, value: Any) -> None:
        self.count += 1
        if type(value) in _PLAIN:
            self.write(value)
        elif id(value) in self.open:
            self.write("cycle", self.open.index(id(value)))
        elif self.count > _MAX_OBJECTS or isinstance(value, Tracer):
            self.certain = False
        else:
            self.open.append(id(value))
            self.add_compound(value)
            self.open.pop()

    def add_compound(self, value: Any) -> None:
        kind = type(value)
        if kind in (tuple, list):
            self.add_all(kind.__name__, value)
        elif kind in (dict, types.MappingProxyType):
            self.add_all("dict", list(value.items()))
        elif kind in (set, frozenset):
            self.add_all("set", sorted(value, key=repr))
        elif kind is np.ndarray or isinstance(value, np.generic | jax.Array):
            self.add_array(value)
        elif isinstance(value, np.dtype):
            self.write("dtype", str(value))
        elif kind.__module__.startswith("numpy.random"):
            self.certain = False  # A generator's state differs from one process to the next.
        elif kind is jax.tree_util.PyTreeDef:
            self.add_all("tree", [value.node_data(), *value.children()])
        elif kind is types.CodeType:
            self.add_code(value)
        elif isinstance(value, types.ModuleType):
            self.add_module(value)
        elif kind is property:
            self.add_all("property", [value.fget])
        elif kind in (staticmethod, classmethod):
            self.add_all(kind.__name__, [value.__func__])
        elif kind is functools.cached_property:
            self.add_all("property", [value.func])
        elif kind is types.MethodType:
            self.add_all("method", [value.__func__, value.__self__])
        elif (home := importable_from(value)) and is_library(home):
            self.write("library", home, name_of(value))
            self.certain &= are_pure([home, name_of(value)])
            if isinstance(value, type) and home.startswith("robustq"):
                self.add_patches(value)
        elif isinstance(value, type | types.FunctionType):
            self.add_definition(value)
        else:
            self.add_instance(value)

    def add_patches(self, cls: type) -> None:
        """Methods that a user has put on one of robustq's classes, or on its bases."""
        for base in cls.__mro__:
            for name, member in vars(base).items():
                is_function = isinstance(member, types.FunctionType)
                if is_function and not is_library(member.__globals__.get("__name__", "robustq")):
                    self.add_all(name, [member])

    def add_array(self, array: Any) -> None:
        if jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key):
            self.write(str(array.dtype))
            array = jax.random.key_data(array)
        weak, array = getattr(array, "weak_type", False), np.asarray(array)
        self.write("array", str(array.dtype), array.shape, weak)
        if array.dtype.hasobject:
            self.add(array.tolist())
        else:
            self.digest.update(array.tobytes())

    def add_definition(self, value: Any) -> None:
        is_class = isinstance(value, type)
        home = value.__module__ if is_class else value.__globals__.get("__name__", "")
        if is_library(home) and not is_class:
            # A function that a library made as it ran, such as the result of `jax.vmap`.
            self.write("made by", home, value.__code__.co_qualname, value.__code__.co_firstlineno)
            self.add_captured(value)
            return
        if is_library(home) and not value.__flags__ & _HEAP_TYPE:
            self.write("library", home, value.__qualname__)
            return
        for index, known in enumerate(self.definitions):
            if known is value:
                self.write("definition", index)
                return
        self.definitions.append(value)
        self.write("definition", value.__qualname__)
        if not is_library(home) and self.add_if_installed(home):
            return
        if is_class:
            self.add_class(value)
        else:
            self.add_function(value)

    def add_if_installed(self, home: str) -> bool:
        """Code of Python's own or of another package is not followed; only its file counts."""
        file = getattr(sys.modules.get(home), "__file__", None) or ""
        is_standard = home.partition(".")[0] in sys.stdlib_module_names and (
            not file or file.startswith(sys.base_prefix)
        )
        is_installed = "site-packages" in file or "dist-packages" in file
        if home == "__main__" or not (is_standard or is_installed):
            return False
        self.certain = False
        self.write(home, file_digest(file) if is_installed else None)
        return True

    def add_class(self, cls: type) -> None:
        self.add_all("bases", [type(cls), *cls.__bases__])
        if dataclasses.is_dataclass(cls):
            for field in dataclasses.fields(cls):
                self.add_all("field", [field.name, field.metadata])
        if issubclass(cls, enum.Enum):
            self.add_all("members", [(member.name, member.value) for member in cls])
        for name, member in sorted(vars(cls).items()):
            is_enum_table = issubclass(cls, enum.Enum) and name[0] == name[-1] == "_"
            if name not in _BOOKKEEPING and not is_enum_table:
                self.add_all(name, [member])

    def add_function(self, function: types.FunctionType) -> None:
        self.add_code(function.__code__)
        self.add_captured(function)
        for name in globals_read(function.__code__):
            if name in function.__globals__:
                self.add_all(name, [function.__globals__[name]])

    def add_captured(self, function: types.FunctionType) -> None:
        attributes = {k: v for k, v in vars(function).items() if not k.startswith("__")}
        self.add_all("defaults", [function.__defaults__, function.__kwdefaults__, attributes])
        for cell in function.__closure__ or ():
            try:
                content = cell.cell_contents
            except ValueError:
                content = "not yet assigned"
            self.add(content)

    def add_code(self, code: types.CodeType) -> None:
        counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
        names = code.co_names, code.co_varnames, code.co_freevars
        self.write(code.co_code, code.co_exceptiontable, counts, names)
        self.add_all("constants", code.co_consts)
        self.names.update(code.co_names)
        for name in modules_imported(code):
            if not is_library(name):
                # It may not have been imported yet, so not every process could follow it.
                self.certain = False

    def add_module(self, module: types.ModuleType) -> None:
        name = module.__name__
        self.write("module", name)
        if is_library(name):
            self.certain &= are_pure([name])
        elif not self.add_if_installed(name) and module not in self.modules:
            self.certain &= "__getattr__" not in vars(module)
            self.modules.append(module)

    def add_module_attributes(self) -> None:
        """Add each attribute of the user's modules that any of their code mentions."""
        done: set[tuple[int, str]] = set()
        while waiting := [
            (index, name)
            for index, module in enumerate(self.modules)
            for name in sorted(self.names & vars(module).keys())
            if (index, name) not in done
        ]:
            for index, name in waiting:
                self.add_all(f"{index}.{name}", [vars(self.modules[index])[name]])
            done.update(waiting)

    def add_instance(self, value: Any) -> None:
        """Any other object counts with what pickling would save of it."""
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:  # It holds something that Python cannot see.
            recipe = None
        if isinstance(recipe, tuple) and "__wrapped__" not in getattr(value, "__dict__", ()):
            # The fourth and fifth parts iterate over a container's items.
            items = [list(part or ()) for part in recipe[3:5]]
            self.add_all("instance", [type(value), *recipe[:3], *items])
        else:
            # A wrapper such as `jax.jit` or `functools.cache` may answer from an earlier state.
            self.certain = False
            state = [getattr(value, name, None) for name in ("__wrapped__", "jvp", "fwd", "bwd")]
            self.add_all(type(value).__qualname__, state)
