"""Faster forms of the Haar transform, a whole level at a time, for sides that halve evenly.

A level mixes the four pixels of each 2 × 2 block by a matrix that is its own inverse.
"""

import torch
from torch import Tensor

_MIX = torch.tensor([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 2


def decompose_in_place(x: Tensor, levels: int) -> Tensor:
    """For eager use: three kernels a level."""
    x, mix = x.contiguous(), _MIX.to(x, non_blocking=True)
    result = torch.empty_like(x)
    for level in range(levels):
        _bands(result, level).copy_(_mixed(mix, _phases(result if level else x, level)))
    return result


def recompose_in_place(y: Tensor, levels: int) -> Tensor:
    mix, result = _MIX.to(y, non_blocking=True), y.clone(memory_format=torch.contiguous_format)
    for level in reversed(range(levels)):
        _phases(result, level).copy_(_mixed(mix, _bands(result, level)))
    return result


def decompose_fusibly(x: Tensor, levels: int) -> Tensor:
    """For the compiler: one loop a level. Nested concatenations would each be copied."""
    if levels == 0:
        return x
    a, b, c, d = (x[..., row::2, column::2] for row in (0, 1) for column in (0, 1))
    coarse = decompose_fusibly((a + b + c + d) / 2, levels - 1)
    bands = [coarse, (a - b + c - d) / 2, (a + b - c - d) / 2, (a - b - c + d) / 2]
    return torch.cat(bands, -1).unflatten(-1, (2, -1)).transpose(-3, -2).flatten(-3, -2)


def recompose_fusibly(y: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return y
    (coarse, b), (c, d) = (half.chunk(2, -1) for half in y.chunk(2, -2))
    a, b, c, d = (band.unsqueeze(-2) for band in (recompose_fusibly(coarse, levels - 1), b, c, d))
    sign = 1 - 2 * torch.arange(2, device=y.device).view(2, 1)
    even, odd = (a + b + sign * (c + d)) / 2, (a - b + sign * (c - d)) / 2
    return torch.stack([even, odd], -1).view(y.shape)


def _phases(pyramid: Tensor, level: int) -> Tensor:
    """One level's corner as (planes, strips, 2, 2, h, w), by place in each 2 × 2 block."""
    (rows, columns), shape = pyramid.shape[-2:], _level_shape(pyramid, level)
    strides = (rows * columns, 2 * shape[4] * columns, columns, 1, 2 * columns, 2)
    return pyramid.as_strided(shape, strides)


def _bands(pyramid: Tensor, level: int) -> Tensor:
    """The same corner by quadrant."""
    (rows, columns), shape = pyramid.shape[-2:], _level_shape(pyramid, level)
    strip = shape[4] * columns
    strides = (rows * columns, strip, shape[1] * strip, shape[5], columns, 1)
    return pyramid.as_strided(shape, strides)


def _level_shape(pyramid: Tensor, level: int) -> tuple[int, ...]:
    rows, columns = (side >> level + 1 for side in pyramid.shape[-2:])
    strips = 2 - rows % 2  # One product with so few rows would keep to one thread.
    return (pyramid.shape[:-2].numel(), strips, 2, 2, rows // strips, columns)


def _mixed(mix: Tensor, four: Tensor) -> Tensor:
    stack = four.reshape(-1, 4, four.shape[-2:].numel())
    return mix.expand(len(stack), 4, 4).bmm(stack).view_as(four)
