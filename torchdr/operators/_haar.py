"""Faster forms of the Haar transform, a whole level at a time, for sides that halve evenly.

A level mixes the four pixels of each 2 × 2 block by a matrix that is its own inverse.
"""

import torch
from torch import Tensor

Pair = tuple[Tensor, Tensor]


def halves(x: Tensor, dim: int) -> Pair:
    """The low band and the high one. The low one has the extra sample of an odd side."""
    low = (x.shape[dim] + 1) // 2
    return x.narrow(dim, 0, low), x.narrow(dim, low, x.shape[dim] - low)


def halves_evenly(x: Tensor, levels: int) -> bool:
    return levels > 0 and x.shape[-2] % 2**levels == x.shape[-1] % 2**levels == 0


def decompose_in_place(x: Tensor, levels: int) -> Tensor:
    """For eager use: four kernels a level."""
    result = x.new_empty(x.shape)
    for level in range(levels):
        corner = _corner(result, level)
        between = x.new_empty(corner.shape)
        _butterfly(_phases(corner if level else x, -1), halves(between, -1))
        _halved_butterfly(_phases(between, -2), halves(corner, -2))
    return result


def recompose_in_place(y: Tensor, levels: int) -> Tensor:
    result = y.clone(memory_format=torch.contiguous_format)
    for level in reversed(range(levels)):
        corner = _corner(result, level)
        between = y.new_empty(corner.shape)
        _halved_butterfly(halves(corner, -2), _phases(between, -2))
        _butterfly(halves(between, -1), _phases(corner, -1))
    return result


def decompose_fusibly(x: Tensor, levels: int) -> Tensor:
    """For the compiler: one loop a level."""
    if levels == 0:
        return x
    (a, b), (c, d) = (_phases(rows, -1) for rows in _phases(x, -2))
    (top, across_top), (bottom, across_bottom) = (a + b, a - b), (c + d, c - d)
    upper = [decompose_fusibly((top + bottom) / 2, levels - 1), (across_top + across_bottom) / 2]
    lower = [(top - bottom) / 2, (across_top - across_bottom) / 2]
    return torch.cat([torch.cat(upper, -1), torch.cat(lower, -1)], -2)


def recompose_fusibly(y: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return y
    (coarse, b), (c, d) = (halves(rows, -1) for rows in halves(y, -2))
    a, b, c, d = (band.unsqueeze(-2) for band in (recompose_fusibly(coarse, levels - 1), b, c, d))
    sign = 1 - 2 * torch.arange(2, device=y.device).view(2, 1)
    even, odd = (a + b + sign * (c + d)) / 2, (a - b + sign * (c - d)) / 2
    return torch.stack([even, odd], -1).view(y.shape)


def _butterfly(pair: Pair, out: Pair) -> None:
    torch.add(*pair, out=out[0])
    torch.sub(*pair, out=out[1])


def _halved_butterfly(pair: Pair, out: Pair) -> None:
    torch.lerp(*pair, 0.5, out=out[0])
    torch.sub(pair[0], out[0], out=out[1])


def _corner(pyramid: Tensor, level: int) -> Tensor:
    return pyramid[..., : pyramid.shape[-2] >> level, : pyramid.shape[-1] >> level]


def _phases(x: Tensor, dim: int) -> Pair:
    """The even and the odd columns, or rows."""
    return (x[..., ::2], x[..., 1::2]) if dim == -1 else (x[..., ::2, :], x[..., 1::2, :])
