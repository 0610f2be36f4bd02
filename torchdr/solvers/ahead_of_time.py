"""Compiling a function of tensors into a library that loads without the compiler.

`torch.compile` captures the graph, and Inductor builds it ahead of time.
"""

import tempfile
import types
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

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


def build(
    path: Path, function: Callable[..., Any], arguments: tuple[Any, ...], inputs: list[Tensor]
) -> bool:
    """Write `function(*arguments)` to `path`, or return False if it has no faithful library.

    `inputs` are all the tensors that it reads, none twice, in the order that the library takes.
    """
    from torch._inductor import aoti_compile_and_package

    capture = _Capture()
    traced = torch.compile(_private_copy(function), backend=capture, fullgraph=True, dynamic=False)
    try:
        outputs = [leaf for leaf in tree_leaves(traced(*arguments)) if leaf is not None]
        module = _InOrder(capture, inputs, outputs)
    except (torch._dynamo.exc.Unsupported, KeyError):
        return False
    values = tree_leaves([node.meta.get("example_value") for node in capture.graph.graph.nodes])
    if any(isinstance(value, Tensor) and value.is_complex() for value in values):
        return False  # Inductor's libraries cannot call the FFT.
    examples = tuple(t.detach().clone(memory_format=torch.contiguous_format) for t in inputs)
    with (
        tempfile.TemporaryDirectory(dir=path.parent) as scratch,
        warnings.catch_warnings(action="ignore"),
    ):
        built, exported = Path(scratch, path.name), torch.export.export(module, examples)
        aoti_compile_and_package(
            exported, package_path=str(built), inductor_configs=OPTIONS | _QUICK_BUILD
        )
        try:
            results = load(built).run(list(examples))
        except RuntimeError:
            return False
        if faithful := all(map(_agrees, results, outputs)):
            built.replace(path)
    return faithful


def load(path: Path) -> Any:
    """An object with `run(inputs)`. The public loader would import the whole compiler."""
    return torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, -1)


class _Capture:
    """A backend for `torch.compile` that keeps the graph, with what went in and came out."""

    def __call__(
        self, graph: torch.fx.GraphModule, examples: Sequence[Tensor]
    ) -> Callable[..., Any]:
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


def _agrees(found: Tensor, expected: Tensor) -> bool:
    return not (found - expected).abs().max() > 1e-3 * expected.abs().max() + 1e-5
