"""What a job needs of a container of arrays."""

import fnmatch
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from torchdr.files import limits
from torchdr.files.contents import images_among
from torchdr.files.stacks import Sink, Source

# An array with a shorter side is a table, or a pixel's colours.
_LEAST_SIDE, _MOST_COLOURS = 8, 4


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
        """`patterns` name the images, in place of a guess."""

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


def unnamed_axes(shape: Sequence[int]) -> str:
    return ("YXS" if len(shape) > 2 and shape[-1] <= _MOST_COLOURS else "YX").rjust(len(shape), "Q")


def chosen(
    arrays: dict[str, Any], patterns: Sequence[str] | None, marked: Collection[str]
) -> list[str]:
    """The names of the images among arrays that do not say what they are."""
    numeric = [
        name for name, a in arrays.items() if a.dtype.kind in "uif" and len(a.shape or ()) > 1
    ]
    if patterns:
        return [a for a in numeric if any(fnmatch.fnmatchcase(a, p.strip("/")) for p in patterns)]
    names = []
    for name in numeric:
        shape = arrays[name].shape
        sides = shape[-3:-1] if "S" in unnamed_axes(shape) else shape[-2:]
        names += [name] * (min(sides) >= _LEAST_SIDE and all(shape))
    return [names[i] for i in images_among(names, [i for i, a in enumerate(names) if a in marked])]
