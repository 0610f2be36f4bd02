"""Compiled steps on disk, for problems that are built from this package's classes alone.

Loading one needs neither tracing nor the compiler's imports, which take seconds, and a call
checks no guards. Their place is taken by a key: a digest of this package's code and of the
problem's classes, options and shapes. Users' code could change without changing the key, so it
is left to `torch.compile`'s guards.
"""

import contextlib
import functools
import gzip
import hashlib
import os
import pickle
import platform
import tempfile
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from torchdr.problem import Problem
from torchdr.solvers.programs.program import Program
from torchdr.solvers.types import Step, map_tensors

_PACKAGE = __name__.partition(".")[0]
_MODULE_FIELDS = vars(nn.Module()).keys()
_PROGRAMS: dict[Path, Program | None] = {}
_PLAIN = (bool, int, float, str, slice, types.NoneType, types.EllipsisType)


def is_ours(step: Step, problem: Problem) -> bool:
    """Whether this package's code, the options and the shapes settle what the step does."""
    return _is_ours(step) and all(map(_is_described, problem.modules()))


def kept(key: str, build: Callable[[], Program | None]) -> Program | None:
    """What `build` returned the first time that this key was asked for, in any process."""
    path = _folder() / f"{key}.step"
    if path not in _PROGRAMS:
        try:
            _PROGRAMS[path] = pickle.loads(gzip.decompress(path.read_bytes()))
        except (OSError, EOFError, zlib.error):  # A damaged file is built again.
            _PROGRAMS[path] = build()
            with contextlib.suppress(OSError):  # Without a writable folder, nothing is stored.
                _write(path, gzip.compress(pickle.dumps(_PROGRAMS[path])))
    return _PROGRAMS[path]


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        (whole := Path(scratch, path.name)).write_bytes(content)
        whole.replace(path)


def _folder() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TORCHDR_CACHE") or Path(cache, _PACKAGE))


def key(function: Callable[..., Any], step: Step, problem: Problem, arguments: object) -> str:
    parts = [
        (name, type(m), _options(m)) for name, m in problem.named_modules(remove_duplicate=False)
    ]
    forms = map_tensors(lambda t: (t.shape, t.dtype), (list(problem.named_buffers()), arguments))  # type: ignore[arg-type,return-value]
    names = (function.__name__, step.__module__, step.__qualname__)
    description = (
        _environment(),
        torch.get_num_threads(),
        torch.get_default_dtype(),
        names,
        parts,
        forms,
    )
    return hashlib.sha256(repr(description).encode()).hexdigest()[:32]


@functools.cache
def _environment() -> str:
    """The code that a step can run, and the machine: the library is built for this processor."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        digest.update(path.read_bytes())
    processor = sorted(torch.cpu.get_capabilities().items())
    return repr((digest.hexdigest(), torch.__version__, platform.libc_ver(), processor))


def _is_ours(thing: Any) -> bool:
    return bool(thing.__module__.partition(".")[0] == _PACKAGE)


def _is_described(module: nn.Module) -> bool:
    """Whether its class, options and tensors' shapes settle what the module does."""
    return (
        _is_ours(type(module))
        and not (module._forward_hooks or module._forward_pre_hooks)
        and not any(buffer is not None and buffer.is_sparse for buffer in module._buffers.values())
        and all(map(_is_plain, _options(module).values()))
    )


def _is_plain(option: object) -> bool:
    return isinstance(option, _PLAIN) or all(isinstance(x, _PLAIN) for x in tree_leaves(option))


def _options(module: nn.Module) -> dict[str, object]:
    return {name: value for name, value in vars(module).items() if name not in _MODULE_FIELDS}
