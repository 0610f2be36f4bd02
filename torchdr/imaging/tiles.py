"""Overlapping tiles of equal size, and the weights that blend them."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.core.tables import tabulated

# The learned model works at a quarter of the resolution, so tiles start on that grid.
_GRID = 4
_MOST_SLICES = 256


class Span(NamedTuple):
    """One tile's rows or columns. Over all spans, the weights sum to 1 at every pixel."""

    pixels: slice
    weights: tuple[float, ...]


def layout(
    sides: Sequence[int], taps: Sequence[int], tile: int | None, default: int, voxels: int
) -> list[list[Span]]:
    """The spans along each dimension.

    By default an image's tile has the side `default`, and a volume's so many `voxels`.
    """
    if len(sides) == 2:
        return [
            spans(side, tile or default, count) for side, count in zip(sides, taps, strict=True)
        ]
    # Most of a microscope's PSF is a faint haze, for which tiles need not overlap.
    slices = spans(sides[0], tile or _MOST_SLICES, taps[0] // 4)
    room = math.isqrt(voxels // (len(slices[0].weights) + taps[0]))
    return [slices, *(spans(sides[d], tile or room - taps[d], taps[d] // 4) for d in (1, 2))]


def cores(
    sides: Sequence[int], taps: Sequence[int], tile: int | None, voxels: int
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """For tiles that are read and written one by one: their cores' sides, and their context."""
    contexts = tuple(10 + n // 2 if len(sides) == 3 else 24 + n for n in taps)
    if len(sides) == 2:
        most = [tile or math.isqrt(voxels // 2)] * 2
    elif tile:
        most = [tile // 3, tile, tile]
    else:
        depth = min(sides[0], _MOST_SLICES)
        most = [depth, *(math.isqrt(voxels // (depth + taps[0])) - n for n in taps[1:])]
    found = []
    for side, length, context in zip(sides, most, contexts, strict=True):
        length = max(length, 4 * context)
        count = 1 if side <= length else math.ceil((side - 2 * context) / (length - 2 * context))
        found.append(math.ceil(side / count / _GRID) * _GRID)
    return tuple(found), contexts


def blending(tile: Sequence[Span], like: Tensor) -> Tensor:
    """The weight of each pixel of a tile."""
    return functools.reduce(
        lambda a, b: a[..., None] * b, (_on_device(like, span.weights) for span in tile)
    )


@tabulated
def _on_device(like: Tensor, weights: tuple[float, ...]) -> Tensor:
    return like.new_tensor(weights)


def spans(size: int, tile: int, taps: int) -> list[Span]:
    """Cover `size` pixels by spans of about `tile`, for a kernel of `taps`.

    A tile's outer pixels lack their neighbours, and are dropped; the next ones fade in.
    """
    dropped, fade = 24 + taps, 16 + taps // 2
    overlap = 2 * dropped + fade
    tile = max(tile, 2 * overlap)
    if size <= tile:
        return [Span(slice(0, size), (1.0,) * size)]
    count = math.ceil((size - overlap) / (tile - overlap))
    stride = (size - overlap) // count // _GRID * _GRID
    length = size - (count - 1) * stride
    rising = ((torch.arange(length, dtype=torch.float64) + 0.5 - dropped) / fade).clamp(0, 1)
    weights = torch.zeros(count, size, dtype=torch.float64)
    windows = [slice(index * stride, index * stride + length) for index in range(count)]
    for index, window in enumerate(windows):
        weights[index, window] = (rising if index else 1) * (
            rising.flip(0) if index < count - 1 else 1
        )
    weights /= weights.sum(0)
    return [
        Span(window, tuple(row[window].tolist()))
        for window, row in zip(windows, weights, strict=True)
    ]
