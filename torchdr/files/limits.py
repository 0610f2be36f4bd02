"""How much a file may claim to hold. Each limit is checked from the headers alone."""

import math
from collections.abc import Iterable
from pathlib import Path

MAX_PIXELS = 500_000_000
"""The most pixels that are held in memory at once, unless the caller allows more."""
MAX_TEXT_BYTES = 2**26
MAX_LAYERS = 1000

# A larger file, which is read in pieces, needs a byte on disk for so many pixels. Deflate packs
# a thousand equal bytes into one, so no real data comes near.
_PIXELS_PER_BYTE = 1000
# Each plane costs time and memory, however small it is. Beyond so many, each needs so many bytes.
_FREE_PLANES, _BYTES_PER_PLANE = 100_000, 64
# A pixel with more channels counts as several.
_CHANNELS_PER_PIXEL = 4

Shape = tuple[int, int, int]
"""A plane's height, width and channels."""


def checked_planes(
    planes: Iterable[Shape], stored: int, max_pixels: int | None, *, in_pieces: bool = False
) -> list[Shape]:
    """The planes of a file of `stored` bytes. They are not counted further than the limit."""
    found: list[Shape] = []
    most = max(_FREE_PLANES, stored // _BYTES_PER_PLANE)
    for plane in planes:
        if len(found) == most:
            raise ValueError(f"it claims more than {most:,} planes, too many for {stored:,} bytes")
        found.append(plane)
    check_total(sum(map(pixels_in, found)), stored, max_pixels, in_pieces=in_pieces)
    return found


def check_total(pixels: int, stored: int, max_pixels: int | None, *, in_pieces: bool) -> None:
    if in_pieces and max_pixels is None:
        max_pixels = max(MAX_PIXELS, stored * _PIXELS_PER_BYTE)
    check_pixels(pixels, max_pixels)


def check_pixels(pixels: int, max_pixels: int | None, what: str = "it") -> None:
    if pixels > (limit := max_pixels or MAX_PIXELS):
        raise ValueError(
            f"{what} has {pixels:,} pixels, over the limit of {limit:,}; "
            "raise the limit with --max-pixels"
        )


def check_unpacked(size: int, stored: int, max_pixels: int | None) -> None:
    """For the members of a shard, or the arrays that are no images, in `stored` bytes."""
    if size > (limit := max(MAX_PIXELS, max_pixels or 0, stored * _PIXELS_PER_BYTE)):
        raise ValueError(
            f"its other parts claim {size:,} bytes, over the limit of {limit:,}; "
            "raise the limit with --max-pixels"
        )


def check_text(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} has {size:,} bytes, over the limit of {MAX_TEXT_BYTES:,} for text"
        )


def pixels_in(plane: Shape) -> int:
    height, width, channels = plane
    return height * width * math.ceil(channels / _CHANNELS_PER_PIXEL)
