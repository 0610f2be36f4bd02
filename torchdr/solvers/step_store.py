"""Compiled steps on disk, for problems that are built from this package's classes alone.

Loading one needs neither tracing nor the compiler's imports, which take seconds, and a call
checks no guards. Their place is taken by a key: a digest of this package's code and of the
problem's classes, options and shapes. Users' code could change without changing the key, so it
is left to `torch.compile`'s guards.
"""

import contextlib
import functools
import hashlib
import os
import platform
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchdr.problem import Problem
from torchdr.solvers import ahead_of_time
from torchdr.solvers.types import Coefficients, Point, Step, map_tensors

_PACKAGE = __name__.partition(".")[0]
_MODULE_FIELDS = vars(nn.Module()).keys()
_LIBRARIES: dict[Path, Any] = {}
_PLAIN = (bool, int, float, str, slice, types.NoneType, types.EllipsisType)


def stored(
    function: Callable[..., Any],
    step: Step,
    problem: Problem,
    arguments: tuple[Point, Coefficients],
    like: Any,
) -> Callable[[Point, Coefficients], Any] | None:
    """`function(step, problem, point, c)`, compiled; or None if it cannot be stored.

    `like` is an earlier result, from which the form of later ones is taken.
    """
    if (
        arguments[0].x.device.type != "cpu"
        or not _is_ours(step)
        or not all(map(_is_described, problem.modules()))
    ):
        return None
    constants = [t.detach().contiguous() for t in (*problem.parameters(), *problem.buffers())]
    path = _folder() / f"{_key(function, step, problem, arguments)}.pt2"
    if path not in _LIBRARIES:
        _LIBRARIES[path] = _loaded_or_built(path, function, step, problem, arguments)
    if (library := _LIBRARIES[path]) is None:
        return None

    def run(point: Point, c: Coefficients) -> Any:
        inputs = [tensor.contiguous() for tensor in _tensors((point, c))]
        return _filled(like, iter(library.run(inputs + constants)))

    return run


def _loaded_or_built(
    path: Path,
    function: Callable[..., Any],
    step: Step,
    problem: Problem,
    arguments: tuple[Point, Coefficients],
) -> Any:
    if (refusal := path.with_suffix(".unstorable")).exists():
        return None
    if path.exists():
        with contextlib.suppress(RuntimeError):  # A damaged file is built again.
            return ahead_of_time.load(path)
    arguments = map_tensors(lambda t: t.clone(memory_format=torch.contiguous_format), arguments)
    inputs = [*_tensors(arguments), *problem.parameters(), *problem.buffers()]
    with contextlib.suppress(OSError):  # Without a writable folder, nothing is stored.
        path.parent.mkdir(parents=True, exist_ok=True)
        if ahead_of_time.build(path, function, (step, problem, *arguments), inputs):
            return ahead_of_time.load(path)
        refusal.touch()
    return None


def _folder() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TORCHDR_CACHE") or Path(cache, _PACKAGE))


def _key(function: Callable[..., Any], step: Step, problem: Problem, arguments: object) -> str:
    parts = [
        (name, type(m), _options(m)) for name, m in problem.named_modules(remove_duplicate=False)
    ]
    every = (
        problem.named_parameters(remove_duplicate=False),
        problem.named_buffers(remove_duplicate=False),
    )
    first_name: dict[int, str] = {}
    tensors = [(n, first_name.setdefault(id(t), n), t) for named in every for n, t in named]
    forms = map_tensors(lambda t: (t.shape, t.dtype), (tensors, arguments))  # type: ignore[arg-type,return-value]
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
    root, digest = Path(__file__).parents[1], hashlib.sha256()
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
        and not any(buffer.is_sparse for buffer in module.buffers(recurse=False))
        and all(isinstance(leaf, _PLAIN) for leaf in tree_leaves(_options(module)))
    )


def _options(module: nn.Module) -> dict[str, object]:
    return {name: value for name, value in vars(module).items() if name not in _MODULE_FIELDS}


def _tensors(tree: tuple[Any, ...]) -> list[Tensor]:
    """This and `_filled` run at every step, where torch's pytrees are ten times slower."""
    found = []
    for member in tree:
        if isinstance(member, tuple):
            found += _tensors(member)
        elif member is not None:
            found.append(member)
    return found


def _filled(like: tuple[Any, ...], tensors: Any) -> Any:
    members = [
        _filled(m, tensors) if isinstance(m, tuple) else m if m is None else next(tensors)
        for m in like
    ]
    return tuple.__new__(type(like), members)
