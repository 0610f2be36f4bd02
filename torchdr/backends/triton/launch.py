"""Passing tensors to kernels. Every number is read from memory, so no value is compiled in."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from torchdr.core.tables import tabulated

# Elements for each program: two for each thread, which leaves float64 enough registers.
# The interpreter runs programs one by one in Python, so it gets longer ones.
_BLOCK = 4096 if triton.knobs.runtime.interpret else 256

Constant = tuple[Tensor, int, int]
"""The data, its stride between samples, and after how many elements of a sample it repeats."""
Axis = tuple[int, int]
"""The stride of a dimension in a contiguous sample, and its length."""


def launch(kernel: Any, like: Tensor, size: int, *arguments: Any, **options: Any) -> None:
    """One thread's worth of work for each of `size` elements, in each sample of `like`."""
    with torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext():
        kernel[(len(like) * -(-size // _BLOCK),)](*arguments, **options, BLOCK=_BLOCK)


def constant(value: Tensor | None, like: Tensor) -> Constant:
    """`value`, or 0, as it broadcasts against `like`."""
    if value is None:
        return table(like, (0.0,)), 0, 1
    value = value.detach().to(like.device, torch.bool if value.dtype == torch.bool else like.dtype)
    value = value[(None,) * (like.ndim - value.ndim)]
    first = next((dim for dim in range(1, like.ndim) if value.shape[dim] > 1), like.ndim)
    value = value.expand(*value.shape[:first], *like.shape[first:]).contiguous()
    return value, value[0].numel() * (len(value) > 1), value[0].numel()


def axis(shape: Sequence[int], dim: int) -> Axis:
    return math.prod(shape[dim:][1:]), shape[dim]


@tabulated
def table(like: Tensor, values: tuple[float, ...]) -> Tensor:
    """Numbers that depend only on a problem's structure, copied to the device once."""
    return like.new_tensor(values)
