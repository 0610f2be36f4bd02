"""Cutting a large image into tiles with context round them, and finding each result's place."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from torch import Tensor

from torchdr.files.stacks import Region

# A survey samples about so many pixels, in patches of these sides.
_SAMPLE, _PATCH = 2**20, (4, 96, 96)


def in_space(region: Sequence[slice]) -> Region:
    """The index of a region in a (B, C, ...) tensor."""
    return (slice(None), slice(None), *region)


class Tile(NamedTuple):
    core: Region
    """The part that it gives the result of."""
    read: Region

    def cut(self, result: Tensor, sides: Sequence[int]) -> tuple[Tensor, Region, tuple[int, ...]]:
        """The result of its core, the place of that in the whole result, and the sides of that."""
        own, place, whole = [], [], []
        for core, read, side, made in zip(*self, sides, result.shape[2:], strict=True):
            zoom = Fraction(made, read.stop - read.start)
            ends = [zoom * each for each in (core.start, core.stop, read.start, side)]
            if any(each.denominator != 1 for each in ends):
                raise ValueError(
                    f"a tile of {read.stop - read.start} pixels gave {made}, so the tiles do not "
                    "join; tile, overlap and the image's sides must be multiples of any reduction"
                )
            start, stop, first, total = map(int, ends)
            own.append(slice(start - first, stop - first))
            place.append(slice(start, stop))
            whole.append(total)
        return result[in_space(own)], tuple(place), tuple(whole)


class Tiling(NamedTuple):
    """The side of a core along each dimension, and the context on both sides of it."""

    cores: tuple[int, ...]
    contexts: tuple[int, ...]

    def tiles(self, sides: Sequence[int]) -> list[Tile]:
        edges = [[*range(0, side, n), side] for side, n in zip(sides, self.cores, strict=True)]
        return tiles_between(edges, self.contexts)


def tiles_between(edges: Sequence[Sequence[int]], contexts: Sequence[int]) -> list[Tile]:
    """The cores' `edges` along each dimension run from 0 to the image's side."""
    lines = [
        [
            (slice(a, b), slice(max(a - more, 0), min(b + more, own[-1])))
            for a, b in itertools.pairwise(own)
        ]
        for own, more in zip(edges, contexts, strict=True)
    ]
    return [Tile(*zip(*each, strict=True)) for each in itertools.product(*lines)]


def patches(sides: Sequence[int]) -> Iterator[Region]:
    """Of one shape, and spread evenly over the image."""
    shape = [min(side, n) for side, n in zip(sides, _PATCH[-len(sides) :], strict=True)]
    counts = [side // n for side, n in zip(sides, shape, strict=True)]
    while math.prod(counts) * math.prod(shape) > _SAMPLE:
        counts[counts.index(max(counts))] = max(counts) * 3 // 4
    starts = [
        [(2 * k + 1) * side // (2 * count) - n // 2 for k in range(count)]
        for side, n, count in zip(sides, shape, counts, strict=True)
    ]
    for first in itertools.product(*starts):
        yield tuple(slice(a, a + n) for a, n in zip(first, shape, strict=True))
