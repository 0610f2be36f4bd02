"""The one tiling: regions with context round them, whose results are cut to their cores."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from torch import Tensor

Region = tuple[slice, ...]

# The learned model works at a quarter of the resolution, so tiles start on that grid.
_GRID = 4
_MOST_SLICES = 256
# On a CPU, a larger tile falls out of the cache. A GPU needs more to be kept busy.
_SIDE = {"cpu": 768, "other": 2048}


def in_space(region: Sequence[slice]) -> Region:
    """The index of a region in a (B, C, ...) tensor."""
    return (slice(None), slice(None), *region)


class Tile(NamedTuple):
    core: Region
    """The part that it gives the result of."""
    read: Region

    @property
    def own(self) -> Region:
        """The index of the core in a (B, C, ...) tensor of what was read."""
        pairs = zip(self.core, self.read, strict=True)
        return in_space([slice(a.start - b.start, a.stop - b.start) for a, b in pairs])

    def cut(self, result: Tensor, sides: Sequence[int]) -> tuple[Tensor, Region, tuple[int, ...]]:
        """For a result of any scale: that of the core, its place in the whole, and those sides."""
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


def tiles_of(sides: Sequence[int], cores: Sequence[int], contexts: Sequence[int]) -> list[Tile]:
    """With cores of these sides, and so much context before and after each."""
    lines = [
        [
            (slice(a, min(a + core, side)), slice(max(a - more, 0), min(a + core + more, side)))
            for a in range(0, side, core)
        ]
        for side, core, more in zip(sides, cores, contexts, strict=True)
    ]
    return [Tile(*zip(*each, strict=True)) for each in itertools.product(*lines)]


def for_deblurring(
    sides: Sequence[int], taps: Sequence[int], tile: int | None, device: str, voxels: int
) -> list[Tile]:
    """`tile` is the longest side that is read. By default a volume's has about so many `voxels`."""
    if len(sides) == 2:
        reaches = [24 + n for n in taps]
        most = [tile or _SIDE["cpu" if device == "cpu" else "other"]] * 2
    else:
        # Most of a large PSF is a faint haze, for which tiles need not overlap.
        reaches = [
            min(more + n // 2, 24 + n // 4) for more, n in zip((7, 16, 16), taps, strict=True)
        ]
        depth = min(sides[0], _MOST_SLICES)
        room = math.isqrt(voxels // (depth + taps[0]))
        most = [tile // 3, tile, tile] if tile else [depth, *(room - n for n in taps[1:])]
    cores, contexts = [], [_on_grid(each) for each in reaches]
    for side, length, context in zip(sides, most, contexts, strict=True):
        length = max(length, 3 * context)
        # Only a tile between two others has context on both sides.
        count = 1 if side <= length else 2
        if side > 2 * (length - context):
            count = math.ceil(side / (length - 2 * context))
        cores.append(_on_grid(side / count))
    return tiles_of(sides, cores, contexts)


def _on_grid(length: float) -> int:
    return math.ceil(length / _GRID) * _GRID
