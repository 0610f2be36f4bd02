"""Processing a `Source` into a `Sink`: small parts in batches, and large ones tile by tile."""

import functools
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdr.batch import values
from torchdr.batch.processors.base import Layout, Recipe, Survey, Work
from torchdr.batch.regions import Tile, patches
from torchdr.core.distributed import Team
from torchdr.files.picture import Colours, Picture
from torchdr.files.reports import Record
from torchdr.files.stacks import MakeSink, Part, Region, Sink, Source
from torchdr.imaging.chunks import Advance
from torchdr.imaging.measure import masks
from torchdr.imaging.measure.scene import Moments

_COLOURS: dict[int, Colours] = {1: "grey", 3: "rgb"}


class Progress:
    """The records of the steps that are done. With a `path`, they outlast a kill."""

    def __init__(self, path: Path | None = None, rank: int = 0) -> None:
        self.own = path and path.with_name(f"{path.name}.{rank}")
        self.done: dict[str, Record] = {}
        for file in path.parent.glob(f"{path.name}.*") if path else ():
            for line in file.read_bytes().splitlines():
                try:
                    self.done.update(json.loads(line))
                except ValueError:
                    continue  # Cut short by a kill, so its step is done again.

    def step(self, name: str, work: Callable[[], Record]) -> Record:
        if name not in self.done:
            self.done[name] = work()
            if self.own:
                with self.own.open("a") as file:
                    file.write("\n" + json.dumps({name: self.done[name]}))
        return self.done[name]


@dataclass
class ArrayJob:
    source: Source
    make_sink: MakeSink
    recipe: Recipe
    as_floats: bool
    crew: Team
    progress: Progress

    def __post_init__(self) -> None:
        axes, self.dims = self.source.axes, self.recipe.dims
        sizes = dict(zip(axes, self.source.shape, strict=True))
        self.together = "S" if sizes.get("S", 1) > 1 else "C" if "C" in axes else "S"
        if self.recipe.takes_channels_apart and (self.dims == 3 or self.together == "C"):
            self.together = ""
        self.space = self.source.space(self.dims)
        self.sides = tuple(self.source.shape[i] for i in self.space)
        self.shape = (sizes.get(self.together, 1), *self.sides)
        self.sink: tuple[Sink, tuple[int, ...]] | None = None

    def run(self, advance: Advance) -> list[Record]:
        """A record for each part, or batch of small ones. The whole crew must call this."""
        parts = list(self.source.parts(self.dims, self.together))
        tiling = self._work_for(parts[0]).tiling()
        tiles = tiling.tiles(self.sides) if tiling else []
        if len(tiles) > 1:
            share = 1 / len(parts)
            return [
                self._in_tiles(k, part, tiles, lambda done: advance(done * share))
                for k, part in enumerate(parts)
            ]
        size = max(values.BATCH_SAMPLES["cpu"] // math.prod(self.shape), 1) if self.dims == 2 else 1
        batches = [parts[first : first + size] for first in range(0, len(parts), size)]
        return self._shared("", batches, self._whole, advance)

    def _shared(
        self, name: str, jobs: Sequence[Any], work: Callable[[Any], Record], advance: Advance
    ) -> list[Record]:
        def own_share() -> list[tuple[int, Record]]:
            records = []
            for k in range(self.crew.rank, len(jobs), self.crew.size):
                step = f"{self.source.name} {name} {k}"
                records.append((k, self.progress.step(step, functools.partial(work, jobs[k]))))
                advance(min(self.crew.size / len(jobs), 1))
            return records

        return [record for _, record in sorted(self._by_all(own_share), key=lambda each: each[0])]

    def _by_all(self, work: Callable[[], Iterable[Any]]) -> list[Any]:
        """The results of all processes. A failure in one fails the file in all."""

        def guarded() -> list[Any]:
            results: list[Any] = []
            if cause := values.failure_of(lambda: results.extend(work())):
                raise ValueError(cause)
            return results

        return list(itertools.chain(*self.crew.results(guarded)))

    def _whole(self, parts: list[Part]) -> Record:
        records, whole = [], tuple(slice(0, side) for side in self.sides)
        loaded = []
        for part in parts:
            work, picture = self._work_for(part), self._read(part, whole)
            if self.recipe.restores and picture.is_blank():
                records.append(self._write(part, picture, picture.tensor().view(self.shape), {}))
            else:
                loaded.append((part, work, picture))
        for _, group in itertools.groupby(loaded, lambda each: each[1].kind):
            some, works, pictures = zip(*group, strict=True)
            images, seen = values.tensors(pictures, self.crew.device, self.shape)
            results, found = works[0].run(works, images, seen, lambda done: None)
            records[:0] = map(self._write, some, pictures, results, found)
        return values.merged(records)

    def _in_tiles(self, number: int, part: Part, tiles: list[Tile], advance: Advance) -> Record:
        work, known = self._work_for(part), self.progress.done
        is_done = all(f"{self.source.name} {number} {k}" in known for k in range(len(tiles)))
        moments = []
        if work.needs_survey and not all(self._by_all(lambda: [is_done])):
            own = tiles[self.crew.rank :: self.crew.size]
            moments = self._by_all(lambda: self._moments(part, work, own))

        @functools.cache
        def on_tile() -> Any:
            return work.on_tiles(self._survey(part, work, moments) if moments else None)

        def solve(tile: Tile) -> Record:
            picture = self._read(part, tile.read)
            images, seen = self._tensors(picture, tile.read)
            is_blank = self.recipe.restores and picture.is_blank()
            result, record = (images, {}) if is_blank else on_tile()(images, seen)
            result, place, whole = tile.cut(result, self.sides)
            if tile.cut(images, self.sides)[0].shape == result.shape:
                picture = self._read(part, tile.core)  # What is not data there must stay as it is.
            return self._write(part, picture, result[0], record, place, whole)

        records = self._shared(str(number), tiles, solve, advance)
        return values.merged(sorted(records, key=lambda each: "noise" not in each))

    def _moments(
        self, part: Part, work: Work, tiles: list[Tile]
    ) -> Iterator[tuple[Any, list[Any], float]]:
        for tile in tiles:
            images, seen = self._tensors(self._read(part, tile.core), tile.core)
            if found := moments_of(work.prepared(images), seen):
                yield [each.start for each in tile.core], *found

    def _survey(
        self, part: Part, work: Work, moments: list[tuple[Any, list[Any], float]]
    ) -> Survey:
        pieces = [self._tensors(self._read(part, each), each) for each in patches(self.sides)]
        found = [each[1:] for each in sorted(moments, key=lambda each: each[0])]
        return surveyed([(work.prepared(images), seen) for images, seen in pieces], found)

    def _work_for(self, part: Part) -> Work:
        source, channels = self.source, self.shape[0]
        colours = _COLOURS.get(channels, "bands") if self.dims == 2 else "bands"
        is_mosaic = source.like is not None and source.like.colours == "mosaic"
        has_white = source.array.dtype.kind != "f" and not self.as_floats
        spacing = source.spacing and source.spacing[-self.dims :]
        layout = Layout(self.sides, "mosaic" if is_mosaic else colours, has_white, *part[1:])
        return self.recipe.work_for(
            layout._replace(
                spacing=spacing if spacing and len(spacing) == self.dims else None,
                unit=source.unit,
                bottom_up=source.like.bottom_up if source.like else None,
            )
        )

    def _read(self, part: Part, window: Region) -> Picture:
        region = list(part.region)
        for axis, span in zip(self.space, window, strict=True):
            region[axis] = span
        stored = self.source.as_channels(self.source.read(tuple(region)), self.dims)
        return values.as_bands(stored, self.source.like, self.as_floats)

    def _tensors(self, picture: Picture, window: Region) -> tuple[Tensor, Tensor | None]:
        shape = (self.shape[0], *(each.stop - each.start for each in window))
        return values.tensors([picture], self.crew.device, shape)

    def _write(
        self,
        part: Part,
        picture: Picture,
        result: Tensor,
        record: Record,
        place: Region | None = None,
        sides: Sequence[int] | None = None,
    ) -> Record:
        """Put the (C, ...) result at this `place` in a whole result of these `sides`."""
        sides, channels = sides or result.shape[1:], len(result)
        place = place or tuple(slice(0, side) for side in sides)
        picture, record = values.stored(picture, result, record, self.recipe.restores)
        axes, shape, region = self.source.axes, list(self.source.shape), list(part.region)
        for axis, side, span in zip(self.space, sides, place, strict=True):
            shape[axis], region[axis] = side, span
        order = self.space
        if self.together and self.together in axes:
            order = [at := axes.index(self.together), *order]
            shape[at], region[at] = channels, slice(0, channels)
        elif channels > 1:
            at = min(axes.index(letter) for letter in "ZYX" if letter in axes)
            axes, order = f"{axes[:at]}C{axes[at:]}", [at, *(each + 1 for each in order)]
            shape.insert(at, channels)
            region.insert(at, slice(0, channels))
        dtype = picture.samples.dtype
        self.sink = self.sink or (self.make_sink(tuple(shape), axes, dtype), tuple(shape))
        if self.sink[1] != tuple(shape):
            raise ValueError("the function gives its parts different channels or sizes")
        array = np.moveaxis(picture.samples, 2, 0)
        array = array.reshape(*[1] * (len(shape) - len(order)), *result.shape[-len(order) :])
        self.sink[0][tuple(region)] = np.moveaxis(array, range(-len(order), 0), order)
        return record


def moments_of(images: Tensor, seen: Tensor | None) -> tuple[list[Any], float] | None:
    """Those of one piece of an image, and how many of its pixels are data, if any are."""
    count = float(images[0, 0].numel() if seen is None else seen.any(1).sum())
    if not count:
        return None
    found = Moments.of(images if seen is None else masks.filled(images, seen), seen)
    # As numbers, since small tensors that are kept would split the heap between large ones.
    return [each.tolist() for each in found], count


def surveyed(pieces: Sequence[tuple[Tensor, Tensor | None]], found: Sequence[Any]) -> Survey:
    """From `patches` of the image, and the `moments_of` all its tiles."""
    sample, seen = torch.cat([images for images, _ in pieces], 2), None
    if any(own is not None for _, own in pieces):
        each = (
            torch.ones_like(a, dtype=torch.bool) if b is None else b.expand_as(a) for a, b in pieces
        )
        seen = torch.cat(list(each), 2)
    wide = functools.partial(torch.tensor, dtype=torch.float64, device="cpu")
    return Survey(sample, seen, Moments.joined([(Moments(*map(wide, a)), n) for a, n in found]))
