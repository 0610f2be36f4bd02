"""Recording a step as `torch.compile` runs it."""

import contextlib
import ctypes
import functools
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from torchdr.solvers.programs import inner_loops, overreach, pieces
from torchdr.solvers.programs.early_writes import write_early
from torchdr.solvers.programs.program import Program
from torchdr.solvers.programs.recording import Recording
from torchdr.solvers.programs.replay import Replay
from torchdr.solvers.types import assign, tensors_of

OPTIONS = {
    "cpp.enable_floating_point_contract_flag": "fast",
    # Otherwise a step's x is worked out again for each tap of a blur.
    "realize_reads_threshold": 1,
}
_OWN_CODE_OPTIONS = {
    "assert_indirect_indexing": False,
    "cpp.enable_tiling_heuristics": False,
    # Rows whose length is a power of two would all compete for the same few lines of the cache.
    "disable_padding_cpu": False,
    "padding_alignment_bytes": 192,
    "padding_stride_threshold": 255,
    "post_grad_custom_pre_pass": pieces.slice_early,
    "post_grad_custom_post_pass": write_early,
}
# torch's own rule starts from the nearer end, which costs a comparison and two blends.
_CHEAPER_RULES = {torch.ops.aten.lerp.Tensor: lambda start, end, by: start + by * (end - start)}


def compiled_program(
    function: Callable[..., Any], arguments: tuple[Any, ...], inputs: list[Tensor]
) -> Program | None:
    """`function(*arguments)`, or None if its replay does not agree with an eager call.

    `inputs` are all the tensors that it reads. If it overwrites some, so does the program.
    """
    originals = [t.clone() for t in inputs]
    expected = [t.clone() for t in (*tensors_of(function(*arguments)), *inputs)]
    assign(inputs, originals)
    recording = Recording(inputs)
    backend = functools.partial(_recording_inductor, recording)
    traced = torch.compile(_private_copy(function), backend=backend, fullgraph=True, dynamic=False)
    try:
        results = tensors_of(traced(*arguments))
    except torch._dynamo.exc.Unsupported:
        return None
    if (program := recording.program(results)) is None:
        return None
    assign(inputs, originals)
    (replay := Replay(program, inputs))()
    return program if _agree([*replay.results, *inputs], expected) else None


def _recording_inductor(
    recording: Recording, graph: torch.fx.GraphModule, examples: Sequence[Tensor]
) -> Callable[..., Any]:
    from torch._inductor.compile_fx import compile_fx
    from torch._inductor.decomposition import select_decomp_table

    options, rules = OPTIONS | _OWN_CODE_OPTIONS, select_decomp_table() | _CHEAPER_RULES
    with overreach.allowed(), inner_loops.tightened():
        compiled: Any = compile_fx(graph, examples, config_patches=options, decompositions=rules)

    def run(*inputs: Tensor) -> Any:
        with _reporting_to(recording), recording:
            return compiled(*inputs)

    return run


@contextlib.contextmanager
def _reporting_to(recording: Recording) -> Iterator[None]:
    """Inductor's modules allocate and call their kernels unseen, so both are stood in for.

    The kernels are only noted: they may run on no other memory than a replay's.
    """
    from torch._inductor.codecache import PyCodeCache

    recorder = threading.current_thread()

    def noted(kernel: Any, *tensors: Tensor) -> None:
        if threading.current_thread() is not recorder:
            kernel(*tensors)
        else:
            recording.note(Path(kernel.__self__.__file__).read_bytes(), tensors, {}, [])

    def allocated(shape: Sequence[int], stride: Sequence[int], dtype: torch.dtype) -> Tensor:
        tensor = torch.empty_strided(shape, stride, dtype=dtype, device="cpu")
        # Other kernels still run on this memory, and an SVD refuses NaN.
        ctypes.memset(tensor.data_ptr(), 0, tensor.untyped_storage().nbytes())
        return tensor

    with contextlib.ExitStack() as stack:
        for names in map(vars, PyCodeCache.modules):
            kernels = {
                n: functools.partial(noted, k) for n, k in names.items() if n.startswith("cpp_")
            }
            stack.enter_context(mock.patch.dict(names, kernels, empty_strided_cpu=allocated))
        yield


def _private_copy(function: Any) -> Callable[..., Any]:
    """`torch.compile` counts variants by code object, and these should not count."""
    return types.FunctionType(function.__code__.replace(), function.__globals__)


def _agree(found: list[Tensor], expected: list[Tensor]) -> bool:
    """To rounding. A tensor near zero may hold nothing but the rounding of a larger one."""
    scales = [float(t.nan_to_num(0, 0, 0).abs().max()) if t.numel() else 0 for t in expected]
    return all(
        torch.allclose(a, b, rtol=0, atol=1e-3 * scale + 1e-6 * max(scales), equal_nan=True)
        for a, b, scale in zip(found, expected, scales, strict=True)
    )
