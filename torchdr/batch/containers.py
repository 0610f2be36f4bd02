"""Processing one container into a result of its own form, under a hidden name."""

import contextlib
import functools
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tarfile import TarFile, TarInfo
from typing import IO, Any

from torchdr.batch import values
from torchdr.batch.arrays import ArrayJob, Progress
from torchdr.batch.pages import Loaded, PageRunner
from torchdr.batch.plan import Item
from torchdr.batch.processors.base import Recipe
from torchdr.batch.settings import JobSettings
from torchdr.core.distributed import Team
from torchdr.files.atomic import remove
from torchdr.files.containers import shard
from torchdr.files.containers.base import Container
from torchdr.files.contents import notes_on
from torchdr.files.formats.extras import NoImage
from torchdr.files.images import encode_image, explained, read_image
from torchdr.files.limits import MAX_PIXELS
from torchdr.files.outputs.ledger import short_name
from torchdr.files.reports import Record
from torchdr.files.stacks import Source, axes_of_volumes
from torchdr.imaging.chunks import Advance

_MOST_MEMBERS_IN_A_BATCH = 64


def process_arrays(
    item: Item,
    draft: Path,
    recipe: Recipe,
    settings: JobSettings,
    crew: Team,
    task: str,
    advance: Advance,
) -> Record:
    """`task` says what is being made, so that a rerun goes on only with the same."""
    assert item.format is not None
    records, log = [], draft.with_name(short_name(task))
    with explained(item.source):
        container: Container = item.format.code.Container(item.source, settings.arrays)
    with contextlib.closing(container):
        sources = [_with_axes(each, recipe.dims, settings.axes) for each in container.sources]

        def begin() -> None:
            if not (container.is_shared and draft.exists() and log.exists()):
                for leftover in draft.parent.iterdir():
                    remove(leftover)
                container.begin(draft)
                log.touch()

        crew.results(begin if crew.leads else None)
        progress = Progress(log if container.is_shared else None, crew.rank)
        for source in sources:
            sink = functools.partial(container.sink, draft, source)
            job = ArrayJob(source, sink, recipe, settings.dtype is not None, crew, progress)
            parts = job.run(lambda part: advance(part / len(sources)))
            records.append({"name": source.name} | values.merged(parts))
        crew.results((lambda: container.finish(draft)) if crew.leads else None)
    record = values.merged(records, notes_on(container.copied, container.dropped))
    return {key: value for key, value in record.items() if key != "name"} | {"arrays": records}


def _with_axes(source: Source, dims: int, given: str | None) -> Source:
    try:
        return (
            source
            if dims == 2
            else replace(source, axes=axes_of_volumes(source.shape, source.axes, given))
        )
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}; --arrays chooses the arrays") from None


_Member = tuple[TarInfo, IO[bytes] | None, Loaded | None]


def process_shard(
    item: Item, draft: Path, recipe: Recipe, settings: JobSettings, runner: PageRunner
) -> Record:
    """Its pictures keep their names, and so their formats. If one fails, the shard does."""
    records, dropped = list[Record](), list[str]()
    with shard.writing(draft, item.target.name) as result:
        for batch in _batches(item.source, recipe, settings, draft.parent, dropped):
            runner([file for *_, file in batch if file], lambda part: None)
            for member in batch:
                records += _add(result, *member)
    if not records:
        raise ValueError("none of its members is an image")
    return values.merged(records, notes_on((), dropped)) | {"members": len(records)}


def _batches(
    path: Path, recipe: Recipe, settings: JobSettings, folder: Path, dropped: list[str]
) -> Iterator[list[_Member]]:
    """Members wait in numbered files, which last until the next batch."""
    batch: list[_Member] = []
    with contextlib.ExitStack() as files:
        for member, content in shard.members(path, settings.max_pixels):
            if shard.is_preview(member):
                dropped.append(member.name)
                continue
            file, spooled, suffix = None, None, shard.image_suffix(member)
            if content is not None:
                place = folder / f"{len(batch)}{suffix or ''}"
                spooled = files.enter_context(place.open("w+b"))
                with explained(path):
                    shutil.copyfileobj(content, spooled)
                    spooled.seek(0)
            if suffix:
                try:
                    file = Loaded(read_image(place, settings.max_pixels or MAX_PIXELS), recipe)
                except NoImage:
                    pass  # Such as a vector of labels.
                except ValueError as error:
                    raise ValueError(str(error).replace(str(place), member.name)) from None
            batch.append((member, spooled, file))
            size = sum(a.samples.size for *_, each in batch if each for a in each.pictures)
            if len(batch) == _MOST_MEMBERS_IN_A_BATCH or size >= values.BATCH_SAMPLES["cuda"]:
                yield batch
                batch = []
                files.close()
        yield batch


def _add(result: TarFile, member: TarInfo, spooled: Any, file: Loaded | None) -> list[Record]:
    if file is None:
        shard.add(result, member, spooled)
        return []

    def encode() -> None:
        shard.add(result, member, encode_image(file.pictures, Path(spooled.name)))

    if cause := file.error or values.failure_of(encode):
        raise ValueError(f"{member.name}: {cause}")
    record = file.record()
    if Path(spooled.name).suffix.startswith(".j"):
        record["notes"].append("its JPEG pictures were saved as JPEG again, at quality 95")
    return [{key: value for key, value in record.items() if not key.startswith("estimated")}]
