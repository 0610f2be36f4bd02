"""Forward differences over trailing dimensions, zero at the far border, and their adjoint.

Uncompiled, both are fastest in place. Compiled, padding and `where` fuse into the loops that read
them, where a stack would be written out.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def differences(x: Tensor, dims: int) -> Tensor:
    """(B, ...) to (B, dims, ...)."""
    if x.ndim <= dims:
        raise ValueError(
            f"a gradient in {dims} dimensions needs a batch dimension too, "
            f"but the input has shape {tuple(x.shape)}"
        )
    if torch.compiler.is_compiling():
        parts = [_padded(x.diff(dim=dim), dim, 0, 1).unsqueeze(1) for dim in range(-dims, 0)]
        direction = torch.arange(dims, device=x.device).view(dims, *[1] * (x.ndim - 1))
        y = parts[0]
        for index in range(1, dims):
            y = torch.where(direction == index, parts[index], y)
        return y
    y = x.new_zeros(x.shape[0], dims, *x.shape[1:])
    for dim in range(-dims, 0):
        _but_last(y.select(1, dim), dim).copy_(x.diff(dim=dim))
    return y


def differences_adjoint(y: Tensor) -> Tensor:
    x = y.new_zeros(y.shape[0], *y.shape[2:])
    for dim in range(-y.shape[1], 0):
        part = _but_last(y.select(1, dim), dim)
        if torch.compiler.is_compiling():
            x = x + _padded(part, dim, 1, 0) - _padded(part, dim, 0, 1)
        else:
            x.narrow(dim, 1, part.shape[dim]).add_(part)
            _but_last(x, dim).sub_(part)
    return x


def differences_norm(sizes: Sequence[int]) -> float:
    """The exact operator norm, from the largest eigenvalue of the Neumann Laplacian."""
    return math.sqrt(sum(4 * math.sin(math.pi * (n - 1) / (2 * n)) ** 2 for n in sizes))


def _but_last(x: Tensor, dim: int) -> Tensor:
    return x.narrow(dim, 0, x.shape[dim] - 1)


def _padded(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(x, (0, 0) * (-1 - dim) + (before, after))
