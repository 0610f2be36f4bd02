"""Arrays of many planes, which are read and written region by region, wherever they are stored."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchdr.files.picture import Picture, Series
from torchdr.files.scratch import Scratch
from torchdr.imaging.optics import Optics
from torchdr.imaging.tiles import Region

_UNKNOWN = "QI"


class Sink(Protocol):
    def __setitem__(self, region: Region, values: np.ndarray, /) -> None: ...


MakeSink = Callable[[tuple[int, ...], str, np.dtype], Sink]
"""It takes the result's shape, axes and type."""


class Part(NamedTuple):
    """One image or volume of a `Source`."""

    region: Region
    channel: int
    channels: int
    """Of how many, if it has only one or one pixel's samples."""


@dataclass(frozen=True, eq=False)
class Source:
    array: Any
    """It has a `shape` and a `dtype`, and gives a region as a NumPy array."""
    axes: str
    """In tifffile's letters: Z, Y, X, Time, Channels, a pixel's Samples; Q or I if unknown."""
    name: str = ""
    spacing: tuple[float, ...] | None = None
    """Along (z, y, x), or (y, x)."""
    unit: str | None = None
    like: Picture | None = None
    """One of its pages, which says what its values mean."""
    optics: tuple[Optics, ...] = ()

    @property
    def has_depth(self) -> bool:
        return has_depth(self.shape, self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    def read(self, region: Region) -> np.ndarray:
        try:
            return np.asarray(self.array[region])
        except (OSError, RuntimeError, ValueError) as error:
            raise ValueError(f"cannot read {self.name}: {error}") from error

    def planes(self) -> Iterator[tuple[int, int, int]]:
        """The height, width and samples of each."""
        sizes = dict(zip(self.axes, self.shape, strict=True))
        plane = sizes["Y"], sizes["X"], sizes.get("S", 1)
        return (plane for _ in range(math.prod(self.shape) // max(math.prod(plane), 1)))

    def space(self, dims: int) -> list[int]:
        """The places of its spatial axes."""
        return [self.axes.index(letter) for letter in "ZYX"[-dims:]]

    def parts(self, dims: int, together: str) -> Iterator[Part]:
        """`together` is the letter of the axis whose channels stay in one part, or empty."""
        whole = {*self.space(dims), *(i for i, a in enumerate(self.axes) if a == together)}
        counts = [1 if i in whole else side for i, side in enumerate(self.shape)]
        colours = [i for i, letter in enumerate(self.axes) if letter in "CS"]
        for index in np.ndindex(*counts):
            region = (
                slice(0, self.shape[i]) if i in whole else slice(at, at + 1)
                for i, at in enumerate(index)
            )
            channel = 0
            for i in colours:
                channel = channel * counts[i] + index[i]
            yield Part(tuple(region), channel, math.prod(counts[i] for i in colours))

    def as_channels(self, values: np.ndarray, dims: int) -> np.ndarray:
        """A part's values, or a tile's, as (C, ...)."""
        moved = np.moveaxis(values, self.space(dims), range(-dims, 0))
        return moved.reshape(-1, *moved.shape[-dims:])


def has_depth(shape: tuple[int, ...], axes: str) -> bool:
    """Whether it is known to be a z-stack."""
    return "Z" in axes and shape[axes.index("Z")] > 1


def check_axes(axes: str) -> None:
    letters = axes.upper()
    if not (letters.isalpha() and all(letters.count(each) == 1 for each in "ZYX")):
        raise ValueError(
            f"axes must name each dimension by a letter, with one each of Z, Y and X, as in "
            f"'TZCYX', not {axes!r}"
        )


def squeezed(shape: tuple[int, ...], axes: str) -> tuple[tuple[int, ...], str]:
    """Without the axes of length 1."""
    pairs = [p for p in zip(shape, axes, strict=True) if p[0] > 1 or p[1] in "YX"]
    return tuple(size for size, _ in pairs), "".join(letter for _, letter in pairs)


def axes_of_volumes(shape: tuple[int, ...], axes: str, given: str | None) -> str:
    """The axes with a Z among them. `given` overrides them, and may leave out those of length 1."""
    sides, letters = squeezed(shape, axes)
    unknown = [index for index, letter in enumerate(letters) if letter in _UNKNOWN]
    if given and len(given) == len(shape):
        return given.upper()
    if given and len(given) != len(sides):
        raise ValueError(f"--axes {given} does not fit its array, which has shape {sides}")
    if given:
        letters = given.upper()
    elif "Z" not in letters and len(unknown) == 1:
        letters = f"{letters[: unknown[0]]}Z{letters[unknown[0] + 1 :]}"
    if all(letters.count(each) == 1 for each in "ZYX"):
        named = iter(letters)
        pairs = zip(shape, axes, strict=True)
        return "".join(next(named) if n > 1 or a in "YX" else a.replace("Z", "Q") for n, a in pairs)
    if len(sides) < 3:
        raise ValueError("it is a single image, so a 3-D PSF does not apply")
    example = "ZYX" if len(sides) == 3 else "TZCYX"[-len(sides) :]
    raise ValueError(
        f"its array has shape {sides} and axes {letters}, which does not say where z is; "
        f"name the axes, as in --axes {example}"
    )


class Pages:
    """The pages of a series as one array, without their alpha. Writing to it changes them."""

    def __init__(self, pictures: list[Picture], series: Series, scratch: Scratch) -> None:
        first, shape = pictures[series.pages[0]], list(series.shape)
        if first.alpha and "S" in series.axes:
            shape[series.axes.index("S")] = first.channels
        self.shape, self.dtype, self.scratch = tuple(shape), first.samples.dtype, scratch
        self.leading = next(
            n for n in range(len(shape)) if math.prod(shape[:n]) == len(series.pages)
        )
        planes = (pictures[index].samples[..., : first.channels] for index in series.pages)
        self.pages = [
            (np.moveaxis(each, 2, 0) if series.planar else each).reshape(shape[self.leading :])
            for each in planes
        ]
        self.places = np.arange(len(self.pages)).reshape(shape[: self.leading])

    def __getitem__(self, region: Region) -> np.ndarray:
        values = np.empty([each.stop - each.start for each in region], self.dtype)
        for index, place in np.ndenumerate(self.places[region[: self.leading]]):
            values[index] = self.pages[place][region[self.leading :]]
            self.scratch.release()
        return values

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        for index, place in np.ndenumerate(self.places[region[: self.leading]]):
            self.pages[place][region[self.leading :]] = values[index]
            self.scratch.release()


def volume_of(
    pictures: list[Picture], series: Series, axes: str | None, scratch: Scratch
) -> Source:
    """`axes` overrides the file's own."""
    return Source(
        Pages(pictures, series, scratch),
        axes_of_volumes(series.shape, series.axes, axes),
        spacing=series.spacing,
        unit="µm" if series.has_unit else None,
        like=pictures[series.pages[0]],
        optics=series.optics,
    )


def volumes_in(pictures: list[Picture], axes: str | None, scratch: Scratch) -> list[Source]:
    """One for each series."""
    every = dict.fromkeys(each.series for each in pictures)
    if None in every:
        raise ValueError("it holds no whole stack of slices, so a 3-D PSF does not apply")
    return [volume_of(pictures, series, axes, scratch) for series in every if series]
