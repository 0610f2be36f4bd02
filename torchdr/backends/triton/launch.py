"""The arguments and sizes of launches. Every number is read from memory, so none is compiled in."""

import math
from collections.abc import Sequence

import torch
import triton
from torch import Tensor

from torchdr.core.tables import tabulated

# Elements for each program: two for each thread, which leaves float64 enough registers. A tile has
# twice as many, in so many rows. The interpreter runs programs one by one, so it gets larger ones.
_BLOCK, _ROWS = (4096, 64) if triton.knobs.runtime.interpret else (256, 8)

Constant = tuple[Tensor, int, int]
"""The data, its stride between samples, and after how many elements of a sample it repeats."""
Axis = tuple[int, int]
"""The stride of a dimension in a contiguous sample, and its length."""
Grid = tuple[int, ...]
"""The number of programs, and then their sizes, which are a kernel's last arguments."""


def blocks(samples: int, size: int) -> Grid:
    """For `size` elements in each sample. A kernel finds its own with `formulas.place`."""
    return samples * -(-size // _BLOCK), _BLOCK


def tiles(planes: int, height: int, width: int) -> Grid:
    """A kernel finds its own with `formulas.tile`."""
    rows = 1 if height == 1 else _ROWS
    columns = 2 * _BLOCK // rows
    return planes * -(-height // rows) * -(-width // columns), rows, columns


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
