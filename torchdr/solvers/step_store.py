"""Compiled steps on disk, for problems that are built from this package's classes alone.

`torch.compile` captures the step, and its backend here has Inductor build a library ahead of
time. Loading that needs neither tracing nor the compiler's imports, which take seconds, and a
call checks no guards. Their place is taken by a key: a digest of this package's code and of
the problem's classes, options and shapes. Users' code could change without changing the key,
so it is left to `torch.compile`'s guards.
"""

import functools
import hashlib
import os
import platform
import tempfile
import types
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchdr.problem import Problem
from torchdr.solvers.types import Coefficients, Point, Step, map_tensors

OPTIONS = {
    "assert_indirect_indexing": False,
    "cpp.enable_floating_point_contract_flag": "fast",
    # Sharing a smaller loop between threads costs more in waiting than it saves.
    "cpp.min_chunk_size": 4096,
    # Otherwise a step's x is worked out again for each tap of a blur.
    "realize_reads_threshold": 1,
}

_QUICK_BUILD = {
    "aot_inductor.compile_wrapper_opt_level": "O0",
    "aot_inductor.enable_line_tables": False,
}
_PACKAGE = __name__.partition(".")[0]
_MODULE_FIELDS = vars(nn.Module()).keys()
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
    if not (path.exists() and _loaded(path)) and not _build(
        path, function, step, problem, arguments
    ):
        return None
    if (library := _loaded(path)) is None:
        return None

    def run(point: Point, c: Coefficients) -> Any:
        inputs = [tensor.contiguous() for tensor in _tensors((point, c))]
        return _filled(like, iter(library.run(inputs + constants)))

    return run


def _build(
    path: Path,
    function: Callable[..., Any],
    step: Step,
    problem: Problem,
    arguments: tuple[Point, Coefficients],
) -> bool:
    import torch._inductor

    # Inputs are told apart by identity, so none may be another's alias.
    arguments = map_tensors(lambda t: t.clone(memory_format=torch.contiguous_format), arguments)
    inputs = [*_tensors(arguments), *problem.parameters(), *problem.buffers()]
    capture = _Capture()
    try:
        traced = torch.compile(
            _private_copy(function), backend=capture, fullgraph=True, dynamic=False
        )
        outputs = _tensors(traced(step, problem, *arguments))
        module = _InOrder(capture, inputs, outputs)
        path.parent.mkdir(parents=True, exist_ok=True)
    except (torch._dynamo.exc.Unsupported, KeyError, OSError):
        return False
    examples = tuple(t.detach().clone(memory_format=torch.contiguous_format) for t in inputs)
    with (
        tempfile.TemporaryDirectory(dir=path.parent) as scratch,
        warnings.catch_warnings(action="ignore"),
    ):
        built = Path(scratch, path.name)
        exported = torch.export.export(module, examples)
        torch._inductor.aoti_compile_and_package(
            exported, package_path=str(built), inductor_configs=OPTIONS | _QUICK_BUILD
        )
        built.replace(path)
    _loaded.cache_clear()
    return True


class _Capture:
    """A backend for `torch.compile` that keeps the graph, with what went in and came out."""

    def __call__(self, graph: nn.Module, examples: Sequence[Tensor]) -> Callable[..., Any]:
        def run(*inputs: Tensor) -> Any:
            self.graph, self.inputs, self.outputs = graph, inputs, graph(*inputs)
            return self.outputs

        return run


class _InOrder(nn.Module):
    """A captured graph, with its inputs and outputs in an order that needs no tracing to know."""

    def __init__(self, capture: _Capture, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        super().__init__()
        position = {id(tensor): i for i, tensor in enumerate((*capture.outputs, *inputs))}
        self.graph = capture.graph
        self.reads = [position[id(tensor)] - len(capture.outputs) for tensor in capture.inputs]
        self.writes = [position[id(tensor)] for tensor in outputs]

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        values = (*self.graph(*(inputs[i] for i in self.reads)), *inputs)
        return [values[i] for i in self.writes]


def _private_copy(function: Any) -> Callable[..., Any]:
    """`torch.compile` counts variants by code object, and these should not count."""
    return types.FunctionType(function.__code__.replace(), function.__globals__)


@functools.lru_cache(maxsize=64)
def _loaded(path: Path) -> Any:
    """None for a damaged file. The public loader would import the whole compiler."""
    try:
        return torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, -1)
    except RuntimeError:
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
