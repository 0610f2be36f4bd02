"""The images and volumes of an input, which are read and written region by region."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdr.batch.outcome import Outcome
from torchdr.batch.processors.base import Layout, Recipe
from torchdr.files.picture import Colours, Picture
from torchdr.files.stacks import MakeSink, Part, Sink, Source
from torchdr.imaging.tiles import Region

OVERFLOW = "its sharpened peaks no longer fit its integers; --dtype float32 keeps them"

_COLOURS: dict[int, Colours] = {1: "grey", 3: "rgb"}


@dataclass(frozen=True, eq=False)
class Input:
    """What the members of one file share. If one of them fails, all do."""

    recipe: Recipe
    as_floats: bool
    holds_floats: bool
    """Whether the format of its result could."""


class Placed(NamedTuple):
    """A (C, ...) result, its place in the whole result, and the sides of that."""

    values: Tensor
    place: Region
    sides: tuple[int, ...]

    @classmethod
    def whole(cls, values: Tensor) -> "Placed":
        sides = tuple(values.shape[1:])
        return cls(values, everywhere(sides), sides)


def everywhere(sides: Sequence[int]) -> Region:
    return tuple(slice(0, side) for side in sides)


class Member:
    def __init__(self, owner: Input, layout: Layout, channels: int, dtype: np.dtype) -> None:
        self.owner, self.channels, self.dtype = owner, channels, dtype
        self.layout = layout._replace(white=self._white(layout))

    def read(self, window: Region) -> Picture:
        """The slices of a volume are its picture's channels."""
        raise NotImplementedError

    def write(self, picture: Picture, result: Placed) -> None:
        raise NotImplementedError

    def is_blank(self, picture: Picture) -> bool:
        """Whether it has no data to be restored from."""
        return self.owner.recipe.restores and picture.is_blank()

    def store(self, old: Picture, result: Placed, has_point_sources: bool = False) -> Outcome:
        """Write the result in the form of the picture that was read there."""
        old = old.as_floats() if self.owner.as_floats else old
        planes, restores = result.values.flatten(0, -3), self.owner.recipe.restores
        # A photograph's highlights may well reach white, but a star's peak is then lost.
        clipped = old.overflows(planes, counts_white=has_point_sources and bool(self.layout.white))
        is_measurement = has_point_sources and self.channels == 1
        is_measurement &= self.owner.holds_floats or self.dtype.itemsize > 1
        if clipped and restores and (is_measurement or not self.layout.white):
            raise ValueError(OVERFLOW)
        new = old.with_tensor(planes, keeps_hidden=restores)
        self.write(new, result)
        is_unchanged = np.array_equal(new.samples, old.samples, equal_nan=not old.has_white)
        return Outcome(clipped=clipped, is_unchanged=is_unchanged)

    def copy(self, old: Picture, window: Region) -> Outcome:
        """Write back what was read."""
        sides = [each.stop - each.start for each in window]
        values = old.tensor().view(self.channels, *sides)
        new = old.as_floats() if self.owner.as_floats else old
        self.write(new, Placed(values, window, self.layout.sides))
        return Outcome(is_blank=old.is_blank(), is_unchanged=True)

    def _white(self, layout: Layout) -> bool | None:
        """A photograph ends at the limit of its integers. An instrument's counts do not."""
        if self.dtype.kind == "f" or self.owner.as_floats:
            return False
        if len(layout.sides) == 3:
            return False
        if self.channels > 1 and layout.colours != "bands":
            return True
        if self.owner.holds_floats and (layout.unit or layout.is_slice):
            return False
        return True if self.dtype.itemsize == 1 or not self.owner.holds_floats else None


class Page(Member):
    """A picture in memory. `keep` gets its result, once that is complete."""

    def __init__(
        self, owner: Input, layout: Layout, picture: Picture, keep: Callable[[Picture], object]
    ) -> None:
        super().__init__(owner, layout, picture.channels, picture.samples.dtype)
        self.picture, self.keep = picture, keep
        self.result: Picture | None = None
        self.written = 0

    def read(self, window: Region) -> Picture:
        valid = None if self.picture.valid is None else self.picture.valid[window]
        return replace(self.picture, samples=self.picture.samples[window], valid=valid)

    def write(self, picture: Picture, result: Placed) -> None:
        shape = (*result.sides, picture.samples.shape[2])
        if picture.samples.shape == shape:
            self.keep(picture)
            return
        if self.result is None:
            valid = None if picture.valid is None else self.picture.valid
            samples = np.empty(shape, picture.samples.dtype)
            self.result = replace(picture, samples=samples, valid=valid)
        if self.result.samples.shape != shape:
            raise ValueError("the function gives its tiles different channels or sizes")
        self.result.samples[result.place] = picture.samples
        self.written += picture.samples.size
        if self.written == math.prod(shape):
            self.keep(self.result)
            self.result = None


class Array:
    """A `Source`, and the sink that its first result opens."""

    def __init__(self, owner: Input, source: Source, dims: int, make_sink: MakeSink) -> None:
        self.owner, self.source, self.dims, self.make_sink = owner, source, dims, make_sink
        sizes = dict(zip(source.axes, source.shape, strict=True))
        self.together = "S" if sizes.get("S", 1) > 1 else "C" if "C" in sizes else "S"
        """The axis whose channels are in one member, if there is one."""
        if owner.recipe.takes_channels_apart and (dims == 3 or self.together == "C"):
            self.together = ""
        self.channels, self.space = sizes.get(self.together, 1), source.space(dims)
        self.sink: tuple[Sink, tuple[int, ...]] | None = None

    def members(self) -> Iterator[Member]:
        source, dims = self.source, self.dims
        colours = _COLOURS.get(self.channels, "bands") if dims == 2 else "bands"
        spacing = source.spacing and source.spacing[-dims:]
        layout = Layout(
            tuple(source.shape[axis] for axis in self.space),
            "mosaic" if source.like and source.like.colours == "mosaic" else colours,
            spacing=spacing if spacing and len(spacing) == dims else None,
            unit=source.unit,
            bottom_up=source.like.bottom_up if source.like else None,
            is_slice=dims == 2 and source.has_depth,
            optics=source.optics,
        )
        for part in source.parts(dims, self.together):
            own = layout._replace(channel=part.channel, channels=part.channels)
            yield _PartOfArray(self, own, part)

    def sink_for(self, shape: tuple[int, ...], axes: str, dtype: np.dtype) -> Sink:
        self.sink = self.sink or (self.make_sink(shape, axes, dtype), shape)
        if self.sink[1] != shape:
            raise ValueError("the function gives its parts different channels or sizes")
        return self.sink[0]


class _PartOfArray(Member):
    def __init__(self, array: Array, layout: Layout, part: Part) -> None:
        super().__init__(array.owner, layout, array.channels, np.dtype(array.source.array.dtype))
        self.array, self.part = array, part

    def read(self, window: Region) -> Picture:
        source, region = self.array.source, list(self.part.region)
        for axis, span in zip(self.array.space, window, strict=True):
            region[axis] = span
        values = source.as_channels(source.read(tuple(region)), self.array.dims)
        return Picture.of_planes(values, source.like)

    def write(self, picture: Picture, result: Placed) -> None:
        array, channels = self.array, len(result.values)
        axes, shape, region = array.source.axes, list(array.source.shape), list(self.part.region)
        for axis, side, span in zip(array.space, result.sides, result.place, strict=True):
            shape[axis], region[axis] = side, span
        order = array.space
        if array.together and array.together in axes:
            order = [at := axes.index(array.together), *order]
            shape[at], region[at] = channels, slice(0, channels)
        elif channels > 1:
            at = min(axes.index(letter) for letter in "ZYX" if letter in axes)
            axes, order = f"{axes[:at]}C{axes[at:]}", [at, *(each + 1 for each in order)]
            shape.insert(at, channels)
            region.insert(at, slice(0, channels))
        sides = (*[1] * (len(shape) - len(order)), *result.values.shape[-len(order) :])
        values = np.moveaxis(picture.samples, 2, 0).reshape(sides)
        sink = array.sink_for(tuple(shape), axes, picture.samples.dtype)
        sink[tuple(region)] = np.moveaxis(values, range(-len(order), 0), order)
