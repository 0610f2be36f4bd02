"""What a job needs of a container of arrays."""

import base64
import math
import os
import struct
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from torchdr.files import limits
from torchdr.files.contents import images_among
from torchdr.files.picture import Picture
from torchdr.files.stacks import Sink, Source

# An array with a shorter side is a table, or a pixel's colours.
_LEAST_SIDE, _MOST_COLOURS = 8, 4
_AXES = {
    name: letter
    for letter, names in {
        "T": "t time",
        "C": "c channel channels",
        "Z": "z",
        "Y": "y row rows lat latitude",
        "X": "x col cols column columns lon longitude",
    }.items()
    for name in names.split()
}


class Container:
    """It is opened for reading. Its result is built at another path, which it never renames."""

    is_shared: ClassVar[bool] = False
    """Whether several processes may write its result, and a rerun may go on with one."""
    sources: list[Source]
    copied: list[str]
    """The names of the arrays that are no images."""
    dropped: Sequence[str] = ()
    """Those of previews, which the result leaves out."""
    linked: tuple[Path, ...] = ()
    """The other files that its values lie in."""
    gathered: Sequence[Any] = ()
    """The arrays, beside the images, that are written out value by value."""

    def __init__(self, path: Path, patterns: Sequence[str] | None) -> None:
        """`patterns` name the images, where the file does not."""

    def begin(self, result: Path) -> None:
        """Start the result, without the images."""
        raise NotImplementedError

    def sink(
        self, result: Path, source: Source, shape: tuple[int, ...], axes: str, dtype: np.dtype
    ) -> Sink:
        raise NotImplementedError

    def finish(self, result: Path) -> None:
        """Bring up to date what is derived from the images."""

    def close(self) -> None:
        pass


def check_size(container: Container, stored: int, max_pixels: int | None) -> None:
    """Its arrays are read in pieces, but each chunk is decoded whole."""
    planes = (plane for source in container.sources for plane in source.planes())
    limits.checked_planes(planes, stored, max_pixels, in_pieces=True)
    for array in (*(source.array for source in container.sources), *container.gathered):
        chunk = getattr(array, "shards", None) or array.chunks or ()
        limits.check_pixels(math.prod(chunk), max(max_pixels or 0, limits.MAX_PIXELS), "a chunk")
    size = sum(math.prod(array.shape) for array in container.gathered)
    limits.check_unpacked(size, stored, max_pixels)


def axes_named(labels: Sequence[object], shape: Sequence[int]) -> str:
    """Unless the labels say where the rows and columns are, they come last, but for colours."""
    axes = "".join(_AXES.get(str(each).lower(), "Q") for each in labels)
    if len(axes) == len(shape) and axes.count("Y") == axes.count("X") == 1:
        return axes
    return ("YXS" if len(shape) > 2 and shape[-1] <= _MOST_COLOURS else "YX").rjust(len(shape), "Q")


def meaning(array: Any, nodata: Any = None) -> Picture | None:
    """An empty picture with the array's fill value, if its attributes or `nodata` give one."""
    stated = array.attrs.get("_FillValue", array.attrs.get("missing_value", nodata))
    if isinstance(stated, str) and len(stated) == len(encoded_fill(0)):
        stated = struct.unpack("<d", base64.b64decode(stated))
    if (values := np.ravel(stated)).dtype.kind not in "uif" or len(values) != 1:
        return None
    return Picture(np.empty((0, 0, 1)), "bands", nodata=values[0].item())


def encoded_fill(value: float) -> str:
    """As xarray keeps that of floats among the attributes of Zarr 3."""
    return base64.b64encode(struct.pack("<d", value)).decode()


def chosen(
    arrays: Sequence[Source],
    marked: Collection[str],
    patterns: Sequence[str] | None,
    has_others: bool = False,
) -> list[Source]:
    """The images among them, as `images_among` tells."""
    numeric = [
        a for a in arrays if a.array.dtype.kind in "uif" and len(a.shape) > 1 and all(a.shape)
    ]
    # By the CF conventions, these hold the latitudes or such of another array's pixels.
    listed = (each.array.attrs.get("coordinates", "") for each in numeric)
    coordinates = {
        a for each in listed if isinstance(each, str | bytes) for a in os.fsdecode(each).split()
    }
    candidates = {
        each.name: each
        for each in numeric
        if patterns
        or (
            min(each.shape[axis] for axis in each.space(2)) >= _LEAST_SIDE
            and each.name.rpartition("/")[2] not in coordinates
        )
    }
    return [candidates[a] for a in images_among(list(candidates), marked, patterns, has_others)]
