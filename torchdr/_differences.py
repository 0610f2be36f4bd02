"""Forward differences over trailing dimensions, zero at the far border, and their adjoint."""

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
    return torch.stack([_difference(x, dim) for dim in range(-dims, 0)], dim=1)


def differences_adjoint(y: Tensor) -> Tensor:
    first, *others = (_difference_adjoint(y[:, i], i - y.shape[1]) for i in range(y.shape[1]))
    return sum(others, first)


def differences_norm(sizes: Sequence[int]) -> float:
    """The exact operator norm, from the largest eigenvalue of the Neumann Laplacian."""
    return math.sqrt(sum(4 * math.sin(math.pi * (n - 1) / (2 * n)) ** 2 for n in sizes))


def _difference(x: Tensor, dim: int) -> Tensor:
    return torch.cat([x.diff(dim=dim), torch.zeros_like(x.narrow(dim, 0, 1))], dim)


def _difference_adjoint(y: Tensor, dim: int) -> Tensor:
    zero = torch.zeros_like(y.narrow(dim, 0, 1))
    padded = torch.cat([zero, y.narrow(dim, 0, y.shape[dim] - 1), zero], dim)
    return padded.narrow(dim, 0, y.shape[dim]) - padded.narrow(dim, 1, y.shape[dim])
