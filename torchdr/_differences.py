"""Forward differences over trailing dimensions, zero at the far border, and their adjoint.

Uncompiled, both are fastest in place. Compiled, shifts and `where` fuse into the loops that read
them, where a stack would be written out.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdr._forms import is_plain, materialised, taken


def differences(x: Tensor, dims: int) -> Tensor:
    """(B, ...) to (B, dims, ...)."""
    if x.ndim <= dims:
        raise ValueError(
            f"a gradient in {dims} dimensions needs a batch dimension too, "
            f"but the input has shape {tuple(x.shape)}"
        )
    if torch.compiler.is_compiling():
        y, *others = (_difference(x, dim, 1).unsqueeze(1) for dim in range(-dims, 0))
        direction = torch.arange(dims, device=x.device).view(dims, *[1] * (x.ndim - 1))
        for index, other in enumerate(others, 1):
            y = torch.where(direction == index, other, y)
        return y
    y, plain = x.new_empty(x.shape[0], dims, *x.shape[1:]), is_plain(x)
    for dim in range(-dims, 0):
        y.select(1, dim).select(dim, -1).zero_()
        part = _but_last(y.select(1, dim), dim)
        if plain:
            torch.sub(_but_first(x, dim), _but_last(x, dim), out=part)
        else:
            part.copy_(x.diff(dim=dim))
    return y


def differences_adjoint(y: Tensor) -> Tensor:
    dims = y.shape[1]
    if torch.compiler.is_compiling():
        parts = [_difference_adjoint(y[:, i : i + 1].squeeze(1), i - dims) for i in range(dims)]
        return sum(parts[1:], parts[0])
    x, remaining = y.new_empty(y.shape[0], *y.shape[2:]), list(range(-dims, 0))
    if is_plain(y) and y.shape[-dims] > 1:
        _write_adjoint(y[:, 0], remaining.pop(0), x)
    else:
        x.zero_()
    for dim in remaining:
        part = _but_last(y.select(1, dim), dim)
        _but_first(x, dim).add_(part)
        _but_last(x, dim).sub_(part)
    return x


def differences_gram(x: Tensor, dims: int) -> Tensor:
    """The adjoint of the differences: minus the Laplacian."""
    if not torch.compiler.is_compiling():
        return differences_adjoint(differences(x, dims))
    parts = [-_difference(x, dim, 1) - _difference(x, dim, -1) for dim in range(-dims, 0)]
    return sum(parts[1:], parts[0])


def differences_norm(sizes: Sequence[int]) -> float:
    """The exact operator norm, from the largest eigenvalue of the Neumann Laplacian."""
    return math.sqrt(sum(4 * math.sin(math.pi * (n - 1) / (2 * n)) ** 2 for n in sizes))


def _write_adjoint(y: Tensor, dim: int, out: Tensor) -> None:
    """One direction's part in a single pass."""
    part = _but_last(y, dim)
    torch.neg(part.select(dim, 0), out=out.select(dim, 0))
    torch.sub(_but_last(part, dim), _but_first(part, dim), out=_but_first(_but_last(out, dim), dim))
    out.select(dim, -1).copy_(part.select(dim, -1))


def _but_last(x: Tensor, dim: int) -> Tensor:
    return x.narrow(dim, 0, x.shape[dim] - 1)


def _but_first(x: Tensor, dim: int) -> Tensor:
    return x.narrow(dim, 1, x.shape[dim] - 1)


def _difference(x: Tensor, dim: int, shift: int) -> Tensor:
    """The next or the previous element minus this one, or 0 where there is none."""
    if dim != -1:
        return taken(x, dim, _positions(x, dim, shift).clamp(0, x.shape[dim] - 1)) - x
    linked = _links(x, dim)[1:] if shift == 1 else _links(x, dim)[:-1]
    return (_along_row(x, shift, linked) - x) * linked


def _difference_adjoint(y: Tensor, dim: int) -> Tensor:
    links = _links(y, dim)
    if dim != -1:
        return taken(y, dim, _positions(y, dim, -1).clamp_min(0)) * links[:-1] - y * links[1:]
    return _along_row(y, -1, links[:-1]) - y * links[1:]


def _positions(x: Tensor, dim: int, shift: int) -> Tensor:
    return torch.arange(shift, x.shape[dim] + shift, device=x.device)


def _links(x: Tensor, dim: int) -> Tensor:
    """1 between neighbours and 0 at both ends. Inductor loads this faster than it works it out."""
    index = torch.arange(x.shape[dim] + 1, device=x.device)
    links = ((index > 0) & (index < x.shape[dim])).to(x.dtype)
    return (materialised(links) if dim == -1 else links).view(-1, *[1] * (-1 - dim))


def _along_row(x: Tensor, shift: int, linked: Tensor) -> Tensor:
    """Each element's neighbour, or 0. A clamped index would turn one vector load into sixteen."""
    indices = [*[None] * (x.ndim - 1), _positions(x, -1, shift)]
    mask = linked.expand_as(x) > 0
    return torch.ops.aten._unsafe_masked_index(x, mask, indices, 0)
