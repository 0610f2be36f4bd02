"""A digest of a function: its code, and all that it holds or names, down to the tensors.

Two functions with one digest compute the same. Installed libraries count by their version, and
everything else by its content. What cannot be looked into raises `Opaque`.
"""

import copyreg
import dis
import functools
import hashlib
import importlib
import os
import re
import sys
import sysconfig
import types
import weakref
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdr.core.trees import copied
from torchdr.files.outputs.stamps import stamp

_LIBRARY_FOLDERS = re.compile(r"[/\\](site|dist)-packages[/\\]")
# Code that uses such a name takes something from outside the program.
_READS = re.compile(r"open|load(txt|_file)?|read_\w+|imread|fromfile|environ|getenv|import_module")
_ATOMS = (type(None), bool, int, float, complex, bytes, type(...), type(NotImplemented))


class Opaque(Exception):
    """It says what could not be looked into."""


def fingerprint(function: object) -> str:
    walk = _Walk()
    try:
        walk.add(function)
    except RecursionError:
        raise Opaque("holds objects that are nested too deeply") from None
    return walk.hash.hexdigest()


def tensor_bytes(tensor: Tensor) -> Any:
    values = tensor.detach().cpu().to_dense().resolve_conj().flatten()
    return copied(values).view(torch.uint8).numpy().data


class _Walk:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.seen: dict[int, tuple[int, object]] = {}
        """The place of each object met so far. It is kept, so that its id is not used again."""

    def add(self, value: Any) -> None:
        if type(value) in _ATOMS:
            self._note(repr(value))
        elif isinstance(value, PurePath) or type(value) is str:
            self._note(repr(value))
            if os.path.isfile(value) and os.path.getsize(value):  # Such as a network's weights.
                self._note(str(stamp(Path(value))))
        elif type(value) in (tuple, frozenset, types.CodeType):
            self._add_parts(value)
        elif id(value) in self.seen:
            self._note(f"again {self.seen[id(value)][0]}")
        else:
            self.seen[id(value)] = len(self.seen), value
            self._add_parts(value)

    def _add_parts(self, value: Any) -> None:
        self._note(type(value).__qualname__)
        for part in self._parts(value):
            self.add(part)
        self._note("end")

    def _note(self, text: str) -> None:
        self.hash.update(text.encode(errors="backslashreplace") + b"\0")

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, Tensor) and not (value.is_quantized or value.is_meta):
            self.hash.update(tensor_bytes(value))
            yield from (str(value.dtype), tuple(value.shape), vars(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.hash.update(value.tobytes())
            yield from (str(value.dtype), value.shape, getattr(value, "__dict__", None))
        elif type(value) in (tuple, list):
            yield from value
        elif type(value) in (dict, types.MappingProxyType):
            yield from value.items()
        elif type(value) in (set, frozenset):
            yield from sorted(map(fingerprint, value))
        elif isinstance(value, types.CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_exceptiontable)
            yield from (value.co_varnames, value.co_argcount, value.co_kwonlyargcount)
        elif isinstance(value, types.FunctionType):
            yield from _parts_of_function(value)
        elif isinstance(value, types.ModuleType):
            yield _library(value.__name__) or _members(value)
        elif isinstance(value, type):
            library = _library(value.__module__)
            yield (library, value.__qualname__) if library else (value.__bases__, _members(value))
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, property):
            yield from (value.fget, value.fset)
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif isinstance(value, weakref.ref):
            yield value()
        elif "__wrapped__" in dir(type(value)) or hasattr(value, "cache_info"):
            yield value.__wrapped__
        else:
            yield from _parts_by_pickle(value)


def _parts_of_function(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # Nothing was assigned to it yet.
            yield None
    if library := _library(function.__globals__.get("__name__")):
        yield from (library, function.__code__.co_qualname)
        return
    yield function.__code__
    for step in _instructions(function.__code__):
        name = step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield function.__globals__.get(name)
        elif step.opname == "IMPORT_NAME" and not _library(name):
            raise Opaque(f"imports {name or 'a module'} when it runs")
        is_name = step.opcode in dis.hasname and function.__name__ != "__init__"
        if is_name and _READS.fullmatch(name):
            raise Opaque(f"uses {name}, which reads from outside")


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _members(owner: Any) -> dict[str, Any]:
    """Those of a class or a module."""
    return {
        name: member
        for name, member in vars(owner).items()
        if (callable(member) and name != "__loader__") or not name.startswith(("__", "_abc_"))
        if not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
    }


def _parts_by_pickle(value: Any) -> Iterator[Any]:
    """What pickle would store of it."""
    reduce = copyreg.dispatch_table.get(type(value))
    try:
        parts: Any = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:
        raise Opaque(f"holds a {type(value).__name__}, which cannot be compared") from None
    if isinstance(parts, str):  # The name of something built in, such as torch.sqrt.
        module = getattr(value, "__module__", None) or type(value).__module__
        if not (library := _library(module)):
            raise Opaque(f"calls {parts}, which is compiled")
        yield from (library, parts)
    else:
        yield from (list(each) if isinstance(each, Iterator) else each for each in parts)


def _library(module: str | None) -> str | None:
    """The name and version of an installed module. None for the user's own."""
    package = (module or "").partition(".")[0]
    try:
        spec = find_spec(package)
    except (ValueError, ImportError):
        return None
    if spec is None or spec.origin is None:
        return None
    if package == "torchdr" or _LIBRARY_FOLDERS.search(spec.origin):
        version = getattr(importlib.import_module(package), "__version__", None)
        return f"{module} {version or stamp(Path(spec.origin))}"
    is_standard = not spec.has_location or spec.origin.startswith(sysconfig.get_path("stdlib"))
    return f"{module} {sys.version_info[:2]}" if is_standard else None
