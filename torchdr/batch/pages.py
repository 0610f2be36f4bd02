"""Processing files that were read whole: pages of one shape together, or their volumes."""

import functools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchdr.batch import values
from torchdr.batch.arrays import ArrayJob, Progress
from torchdr.batch.processors.base import Layout, Recipe, Work
from torchdr.batch.settings import JobSettings
from torchdr.core.distributed import Team
from torchdr.files.picture import Picture, Series
from torchdr.files.reports import Record
from torchdr.files.scratch import Scratch
from torchdr.files.stacks import pages_for, volumes_in

_BLANK = "the image has no data: every pixel is NaN, infinite, transparent or marked as missing"


@dataclass
class Loaded:
    """A file on its way through a job. `pictures` are replaced by their results."""

    pictures: list[Picture]
    recipe: Recipe
    scratch: Scratch = field(default_factory=Scratch)
    parts: dict[int, Record] = field(default_factory=dict)
    """What was done to each page, or each volume."""
    seconds: float = 0.0
    error: str | None = None

    def record(self) -> Record:
        parts = [self.parts[index] for index in sorted(self.parts)]
        record = values.merged(parts, (note for each in self.pictures for note in each.notes))
        if len(parts) > 1:
            record["volumes" if self.recipe.dims == 3 else "pages"] = parts
        return record | {"seconds": round(self.seconds, 4)}


_Page = tuple[Loaded, int, Work]


class PageRunner:
    def __init__(self, settings: JobSettings, device: torch.device) -> None:
        self.axes, self.as_floats, self.device = settings.axes, settings.dtype is not None, device

    def __call__(self, files: list[Loaded], advance: Callable[[float], object]) -> None:
        """`advance` is told the number of files, or the part of one, that gets done."""
        groups: dict[object, list[_Page]] = defaultdict(list)
        for file in files:
            if file.recipe.dims == 3:
                file.error = values.failure_of(self._run_volumes, file, advance)
            else:
                file.error = values.failure_of(self._sort_pages, file, groups)
        for pages in groups.values():
            pages = [each for each in pages if not each[0].error]
            each = pages[0][0].pictures[pages[0][1]].samples.size if pages else 1
            size = max(values.BATCH_SAMPLES[self.device.type] // each, 1)
            for first in range(0, len(pages), size):
                self._run_or_split(pages[first : first + size], advance)

    def _sort_pages(self, file: Loaded, groups: dict[object, list[_Page]]) -> None:
        blank = 0
        for (index, picture), layout in zip(
            enumerate(file.pictures), self._layouts(file), strict=True
        ):
            if file.recipe.restores and picture.is_blank():
                file.pictures[index], blank = self._converted(picture), blank + 1
            else:
                work = file.recipe.work_for(layout)
                kind = layout.sides, picture.channels, picture.samples.dtype, work.kind
                groups[kind].append((file, index, work))
            file.scratch.release()
        if blank == len(file.pictures):
            raise ValueError(_BLANK)

    def _layouts(self, file: Loaded) -> Iterator[Layout]:
        channels: dict[int, tuple[int, int]] = {}
        for series in dict.fromkeys(each.series for each in file.pictures if each.series):
            channels |= _channels_of_pages(series)
        sizes, unit = file.pictures[0].pixel or (None, None)
        for index, each in enumerate(file.pictures):
            sides, has_white = each.samples.shape[:2], each.has_white and not self.as_floats
            layout = Layout(sides, each.colours, has_white, *channels.get(index, (0, 1)))
            spacing, its_unit = each.pixel or (sizes, unit)
            yield layout._replace(spacing=spacing, unit=its_unit, bottom_up=each.bottom_up)

    def _run_or_split(self, pages: list[_Page], advance: Callable[[float], object]) -> None:
        """One bad page must not cost its batch, so a batch that fails is done singly."""
        share = sum(1 / len(file.pictures) for file, *_ in pages)
        error = values.failure_of(self._run_pages, pages, lambda part: advance(part * share))
        if error and len(pages) == 1:
            pages[0][0].error = error
        elif error:
            for page in pages:
                self._run_or_split([page], advance)

    def _run_pages(self, pages: list[_Page], advance: Callable[[float], object]) -> None:
        started, works = time.perf_counter(), [work for *_, work in pages]
        pictures = [self._converted(file.pictures[index]) for file, index, _ in pages]
        results, records = works[0].run(works, *values.tensors(pictures, self.device), advance)
        store = functools.partial(values.stored, restores=pages[0][0].recipe.restores)
        finished = map(store, pictures, results, records)
        for (file, index, _), (picture, record) in zip(pages, finished, strict=True):
            file.parts[index] = record
            if (old := file.pictures[index].series) and not picture.series:
                picture = replace(picture, series=_resized(old, picture.samples.shape))
            file.pictures[index] = replace(picture, samples=file.scratch.kept(picture.samples))
        for file, *_ in pages:
            file.seconds += (time.perf_counter() - started) / len(pages)

    def _run_volumes(self, file: Loaded, advance: Callable[[float], object]) -> None:
        started, made, records = time.perf_counter(), list[Picture](), list[Record]()
        sources, alone = volumes_in(file.pictures, self.axes, file.scratch), Team(0, 1, self.device)
        for source in sources:
            sink = functools.partial(pages_for, source, file.pictures, file.scratch, made)
            job = ArrayJob(source, sink, file.recipe, self.as_floats, alone, Progress())
            records += job.run(lambda part: advance(part / len(sources)))
        if file.recipe.restores and not any("noise" in each for each in records):
            raise ValueError(_BLANK)
        if len(made) == len(file.pictures) and not any(
            "is_remade" in (a.native or ()) for a in made
        ):
            places = [
                i
                for each in sources
                if each.like and each.like.series
                for i in each.like.series.pages
            ]
            made = [made[k] for k in np.argsort(places)]
        file.pictures, file.parts = made, dict(enumerate(records))
        file.seconds = time.perf_counter() - started

    def _converted(self, picture: Picture) -> Picture:
        return picture.as_floats() if self.as_floats else picture


def _channels_of_pages(series: Series) -> dict[int, tuple[int, int]]:
    """For each page, its channel and how many there are."""
    if "C" not in series.axes:
        return {}
    axis = series.axes.index("C")
    count, stride = series.shape[axis], len(series.pages) // math.prod(series.shape[: axis + 1])
    return {page: (k // stride % count, count) for k, page in enumerate(series.pages) if stride}


@functools.lru_cache(maxsize=1)
def _resized(series: Series, page: tuple[int, ...]) -> Series | None:
    """The series of results whose pages have another shape."""
    leading = min(series.axes.find(letter) % len(series.axes) for letter in "SY")
    shape, axes = (
        (*series.shape[:leading], *page[: 2 + (page[2] > 1)]),
        series.axes[:leading] + "YXS",
    )
    return Series(series.pages, shape, axes[: len(shape)])
