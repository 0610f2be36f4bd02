"""Extending an image past its border along its last dimensions, and the adjoint of that."""

from collections.abc import Sequence

import torch
from torch import Tensor

BOUNDARIES = ("symmetric", "reflect", "replicate", "circular", "zero", "valid")


def margins(taps: int) -> tuple[int, int]:
    """How far a convolution, centred as in SciPy, reads before and after the image."""
    return (taps - 1) // 2, taps // 2


def input_size(output: Sequence[int], taps: Sequence[int], boundary: str) -> list[int]:
    """The sides of the image that a kernel with these sides turned into `output`."""
    sides = zip(output[-len(taps) :], taps, strict=True)
    return [side + (count - 1 if boundary == "valid" else 0) for side, count in sides]


def by_dim(taps: Sequence[int]) -> list[tuple[int, int]]:
    """Each side of a kernel, with its dimension counted from the end."""
    return [(count, dim) for dim, count in enumerate(taps, -len(taps))]


def extend_all(x: Tensor, taps: Sequence[int], boundary: str) -> Tensor:
    for count, dim in by_dim(taps):
        x = extend(x, count, dim, boundary)
    return x


def fold_all(y: Tensor, taps: Sequence[int], boundary: str) -> Tensor:
    for count, dim in reversed(by_dim(taps)):
        y = fold(y, count, dim, boundary)
    return y


def check_reach(boundary: str, taps: int, size: int) -> None:
    limit = {
        "symmetric": 2 * size + 1,
        "circular": 2 * size + 1,
        "reflect": 2 * size - 1,
        "valid": size,
    }.get(boundary, taps)
    if taps > limit:
        raise ValueError(
            f"kernel is too large for boundary={boundary!r}: it spans {taps} pixels, "
            f"and an image side of {size} allows {limit}"
        )


def extend(x: Tensor, taps: int, dim: int, boundary: str) -> Tensor:
    if boundary == "valid" or taps == 1:
        return x
    (before, after), size = margins(taps), x.shape[dim]
    if boundary == "circular":
        head, tail = x.narrow(dim, size - before, before), x.narrow(dim, 0, after)
    elif boundary in ("symmetric", "reflect"):
        skip = int(boundary == "reflect")
        head = x.narrow(dim, skip, before).flip(dim)
        tail = x.narrow(dim, size - skip - after, after).flip(dim)
    elif boundary == "replicate":
        head = x.narrow(dim, 0, 1).expand(_resized(x, dim, before))
        tail = x.narrow(dim, size - 1, 1).expand(_resized(x, dim, after))
    else:
        head, tail = x.new_zeros(_resized(x, dim, before)), x.new_zeros(_resized(x, dim, after))
    return torch.cat([head, x, tail], dim)


def fold(y: Tensor, taps: int, dim: int, boundary: str) -> Tensor:
    """The adjoint of `extend`: add each margin onto the pixels that it was copied from."""
    if boundary == "valid" or taps == 1:
        return y
    (before, after), size = margins(taps), y.shape[dim] - taps + 1
    head, x, tail = y.split([before, size, after], dim)
    if boundary == "zero":
        return x
    if boundary == "circular":
        pieces = [(size - before, head), (0, tail)]
    elif boundary == "replicate":
        pieces = [(0, head.sum(dim, keepdim=True)), (size - 1, tail.sum(dim, keepdim=True))]
    else:
        skip = int(boundary == "reflect")
        pieces = [(skip, head.flip(dim)), (size - skip - after, tail.flip(dim))]
    x = x.clone()
    for start, piece in pieces:
        x.narrow(dim, start, piece.shape[dim]).add_(piece)
    return x


def pad_zeros(x: Tensor, before: int, after: int, dim: int) -> Tensor:
    head, tail = x.new_zeros(_resized(x, dim, before)), x.new_zeros(_resized(x, dim, after))
    return torch.cat([head, x, tail], dim)


def _resized(x: Tensor, dim: int, size: int) -> list[int]:
    shape = list(x.shape)
    shape[dim] = size
    return shape
