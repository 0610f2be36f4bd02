"""Running layers again in the backward pass, instead of storing what they made."""

import contextlib
import ctypes
import platform
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchdr.core.checks import readable
from torchdr.core.component import Component
from torchdr.solvers.types import Iterate


def recomputed(
    run: Callable[..., Any], problems: Sequence[nn.Module], point: Iterate, *arguments: int
) -> Any:
    """`run(point, *arguments)`. The second run leaves no trace in the modules of the problems."""

    def lean(point: Iterate) -> Any:
        _release_free_pages(point.x)
        return run(point, *arguments)

    if torch.compiler.is_compiling():
        return checkpoint(lean, point, use_reentrant=False)
    parts = {each for problem in problems for each in problem.modules()}
    learners = [each for each in parts if each.training and not isinstance(each, Component)]
    buffers = [each for module in learners for each in module.buffers(recurse=False)]
    contexts = contextlib.nullcontext(), _Rewound(buffers)
    return checkpoint(lean, point, use_reentrant=False, context_fn=lambda: contexts)


class _Rewound(contextlib.AbstractContextManager[None]):
    """Inside it, buffers such as a batch norm's statistics are as they were when it was made."""

    def __init__(self, buffers: list[Tensor]) -> None:
        self.buffers, self.then = buffers, [each.clone() for each in buffers]

    def __enter__(self) -> None:
        self.now = self._exchanged([each.clone() for each in self.then])

    def __exit__(self, *error: object) -> None:
        self._exchanged(self.now)

    def _exchanged(self, values: list[Tensor]) -> list[Tensor]:
        former = [each.data for each in self.buffers]
        for buffer, value in zip(self.buffers, values, strict=True):
            buffer.data = value
        return former


def _release_free_pages(x: Tensor) -> None:
    """With glibc, a graph's small nodes would otherwise pin the gaps that freed tensors leave."""
    if readable(x) and x.is_cpu and x.nbytes >= 2**18 and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
