"""Processing one container into a result of its own form, under a hidden name."""

import contextlib
import functools
import hashlib
import itertools
import shutil
import tempfile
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
from torchdr.files.atomic import partial_path, remove, write_through
from torchdr.files.containers import shard
from torchdr.files.containers.base import Container
from torchdr.files.contents import note_on_copies
from torchdr.files.images import MAX_PIXELS, encode_image, explained, read_image
from torchdr.files.reports import Record
from torchdr.files.stacks import Source, axes_of_volumes
from torchdr.imaging.chunks import Advance

_MOST_MEMBERS_IN_A_BATCH = 64


def process_arrays(
    item: Item, recipe: Recipe, settings: JobSettings, crew: Team, task: str, advance: Advance
) -> Record:
    """`task` says what is being made, so that a rerun goes on only with the same."""
    assert item.format is not None
    partial, records = partial_path(item.target), []
    with explained(item.source):
        container: Container = item.format.code.Container(item.source, settings.arrays)
    with contextlib.closing(container):
        sources = [_with_axes(each, recipe.dims, settings.axes) for each in container.sources]
        log = partial.with_name(f"{partial.name}.{hashlib.sha1(task.encode()).hexdigest()[:16]}")

        def begin() -> None:
            if not (container.is_shared and partial.exists() and Path(f"{log}.begun").exists()):
                clear(partial)
                partial.parent.mkdir(parents=True, exist_ok=True)
                container.begin(partial)
                Path(f"{log}.begun").touch()

        crew.results(begin if crew.leads else None)
        progress = Progress(log if container.is_shared else None, crew.rank)
        for source in sources:
            sink = functools.partial(container.sink, partial, source)
            job = ArrayJob(source, sink, recipe, settings.dtype is not None, crew, progress)
            parts = job.run(lambda part: advance(part / len(sources)))
            records.append({"name": source.name} | values.merged(parts))
        crew.results((lambda: container.finish(partial)) if crew.leads else None)
    if partial.is_file():
        write_through(partial)
    record = values.merged([*records, {"notes": note_on_copies(container.copied)}])
    return {key: value for key, value in record.items() if key != "name"} | {"arrays": records}


def clear(partial: Path, keeps_result: bool = False) -> None:
    """Remove a hidden result, and the notes on its progress."""
    for path in [*partial.parent.glob(f"{partial.name}.*"), *[partial] * (not keeps_result)]:
        remove(path)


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


def process_shard(item: Item, recipe: Recipe, settings: JobSettings, runner: PageRunner) -> Record:
    """Its pictures keep their names, and so their formats. One that fails is copied."""
    partial, records, copied = partial_path(item.target), list[Record](), dict[str, str]()
    partial.parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        shard.writing(partial, item.target.name) as result,
    ):
        for batch in _batches(item.source, recipe, settings, Path(folder), copied):
            runner([file for *_, file in batch if file], lambda part: None)
            for member in batch:
                records += _add(result, *member, copied)
    if not records:
        raise ValueError(
            "; ".join(f"{name}: {why}" for name, why in itertools.islice(copied.items(), 1))
        )
    write_through(partial)
    record = values.merged(records) | {"members": len(records), "copied": copied}
    if copied:
        name, cause = next(iter(copied.items()))
        record["warning"] = (
            f"{len(copied)} pictures failed and were copied, such as {name}: {cause}"
        )
    return record


def _batches(
    path: Path, recipe: Recipe, settings: JobSettings, folder: Path, failed: dict[str, str]
) -> Iterator[list[_Member]]:
    """Members wait in numbered files, which last until the next batch."""
    batch: list[_Member] = []
    with contextlib.ExitStack() as files:
        for member, content in shard.members(path):
            file, held, suffix = None, None, shard.image_suffix(member)
            if content is not None:
                held = files.enter_context(
                    (place := folder / f"{len(batch)}{suffix or ''}").open("w+b")
                )
                with explained(path):
                    shutil.copyfileobj(content, held)
                held.seek(0)
            if suffix:
                try:
                    file = Loaded(read_image(place, settings.max_pixels or MAX_PIXELS), recipe)
                except ValueError as error:
                    failed[member.name] = str(error).replace(str(place), "it")
            batch.append((member, held, file))
            size = sum(a.samples.size for *_, each in batch if each for a in each.pictures)
            if len(batch) == _MOST_MEMBERS_IN_A_BATCH or size >= values.BATCH_SAMPLES["cuda"]:
                yield batch
                batch = []
                files.close()
        yield batch


def _add(
    result: TarFile, member: TarInfo, held: Any, file: Loaded | None, failed: dict[str, str]
) -> list[Record]:
    def encode() -> None:
        assert file is not None
        shard.add(result, member, encode_image(file.pictures, Path(held.name)))

    if file is not None and not (cause := file.error or values.failure_of(encode)):
        record = file.record()
        is_lossy = Path(held.name).suffix.startswith(".j")
        record["notes"] += ["its JPEG pictures were saved as JPEG again, at quality 95"] * is_lossy
        return [{key: value for key, value in record.items() if not key.startswith("estimated")}]
    if file is not None:
        failed[member.name] = str(cause)
    shard.add(result, member, held)
    return []
