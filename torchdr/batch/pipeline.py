"""One process's share of a job: reading ahead, processing, and writing behind."""

import errno
import itertools
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch

from torchdr.batch import containers, ledger, values
from torchdr.batch.pages import Loaded, PageRunner
from torchdr.batch.plan import Item
from torchdr.batch.processors.base import Processor, Recipe
from torchdr.batch.settings import JobSettings
from torchdr.core.distributed import Team
from torchdr.core.memory import NO_MEMORY, lacks_memory
from torchdr.files.atomic import check_writable, folder_near, partial_path, staged
from torchdr.files.images import check_holds, read_image, save_image, scratch_for
from torchdr.files.reports import Journal, Record

_MOST_FILES_IN_A_BATCH = 64
# So many threads read, and as many write, unless the batches on their way pass so many values.
_MOST_THREADS, _MOST_WAITING = 4, 2**26
# These would fail every later file too, so they end the job.
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)


class _Read(NamedTuple):
    item: Item
    record: Record
    file: Loaded


class Pipeline:
    def __init__(
        self,
        processor: Processor,
        settings: JobSettings,
        device: torch.device,
        folder: Path,
        journal: Journal | None,
    ) -> None:
        self.processor, self.settings, self.folder, self.journal = (
            processor,
            settings,
            folder,
            journal,
        )
        self.runner = PageRunner(settings, device)
        self.new_names: dict[Path, dict[str, str]] = {}
        """For each folder of inputs, those whose results get another name."""

    def run(self, items: list[Item], advance: Callable[[float], object]) -> Iterator[Record]:
        """Yield each item's record."""
        yield from self._loose([each for each in items if not each.is_container], advance)
        alone = Team(0, 1, self.runner.device)
        yield from (self.container(each, alone, advance) for each in items if each.is_container)

    def container(self, item: Item, crew: Team, advance: Callable[[float], object]) -> Record:
        """The whole crew must call this. The leader gets the record."""
        started, partial = time.perf_counter(), partial_path(item.target)
        try:
            recipe, record = self._begin(item)
            if item.format and item.format.holds == "files":
                record |= containers.process_shard(item, recipe, self.settings, self.runner)
                advance(1)
            else:
                task = str([record[key] for key in ("source", "input_stamp", "settings", "kernel")])
                record |= containers.process_arrays(
                    item, recipe, self.settings, crew, task, advance
                )
            if not crew.leads:
                return {}
            record["seconds"] = round(time.perf_counter() - started, 4)
            with staged(item.target):
                record = self._commit(item, record, partial)
            containers.clear(partial)
            return record
        except (ValueError, OSError, MemoryError) as error:
            if crew.leads and partial.is_file():
                containers.clear(partial)
            if isinstance(error, ConnectionError) or getattr(error, "errno", None) in _FATAL:
                raise
            cause = NO_MEMORY if lacks_memory(error) else str(error)
            return self._failure(item, cause) if crew.leads else {}

    def _loose(self, items: list[Item], advance: Callable[[float], object]) -> Iterator[Record]:
        batches = deque(self._batches(items))
        largest = max((len(each) * each[0].samples for each in batches), default=1)
        threads = max(
            min(torch.get_num_threads(), _MOST_THREADS, _MOST_WAITING // max(largest, 1)), 1
        )
        reading: deque[Future[tuple[list[_Read], list[Record]]]] = deque()
        writing: deque[Future[list[Record]]] = deque()
        with ThreadPoolExecutor(threads) as reader, ThreadPoolExecutor(threads) as writer:
            while batches or reading:
                while batches and len(reading) <= threads:
                    reading.append(reader.submit(self._read_all, batches.popleft()))
                files, failures = reading.popleft().result()
                advance(len(failures))
                self.runner([each.file for each in files], advance)
                yield from failures
                if len(writing) >= threads:
                    yield from writing.popleft().result()
                writing.append(writer.submit(list, itertools.starmap(self._write, files)))
            for each in writing:
                yield from each.result()

    def _batches(self, items: list[Item]) -> Iterator[list[Item]]:
        """Batches of files of one size."""
        budget = values.BATCH_SAMPLES[self.runner.device.type]
        for _, alike in itertools.groupby(sorted(items, key=_shapes), _shapes):
            group = list(alike)
            size = min(max(budget // max(group[0].samples, 1), 1), _MOST_FILES_IN_A_BATCH)
            for first in range(0, len(group), size):
                yield group[first : first + size]

    def _begin(self, item: Item) -> tuple[Recipe, Record]:
        """It refuses before any time is spent on a result that cannot be written."""
        if item.error:
            raise ValueError(item.error)
        recipe = self.processor.recipe_for(item.name)
        for target in filter(None, (item.target, item.kernel_target)):
            try:
                check_writable(target)
            except OSError as error:
                raise ValueError(f"cannot write {target}: {error.strerror}") from error
        return recipe, self._record(item) | {
            "source": os.path.abspath(item.source),
            "input_stamp": ledger.stamp(item.source),
            "settings": self.processor.fingerprint,
            "kernel": recipe.digest,
            "device": str(self.runner.device),
        }

    def _read_all(self, items: list[Item]) -> tuple[list[_Read], list[Record]]:
        files, failures = [], []
        for item in items:
            try:
                recipe, record = self._begin(item)
                scratch = scratch_for(item.shapes, folder_near(item.target))
                pictures = read_image(item.source, self.settings.max_pixels, scratch)
                try:
                    first = [pictures[0].as_floats()] if self.settings.dtype else pictures
                    check_holds(first if recipe.restores else first[:1], item.target.suffix)
                except ValueError as error:
                    raise ValueError(f"cannot write {item.target}: {error}") from error
                files.append(_Read(item, record, Loaded(pictures, recipe, scratch)))
            except MemoryError:
                failures.append(self._failure(item, NO_MEMORY))
            except (ValueError, OSError) as error:
                failures.append(self._failure(item, str(error)))
        return files, failures

    def _write(self, item: Item, record: Record, file: Loaded) -> Record:
        if file.error:
            return self._failure(item, file.error)
        writing, names = item.target, self.new_names.get(item.source.parent, {})
        try:
            with staged(item.target) as partial:
                save_image(partial, file.pictures, item.target, names, file.scratch)
                if item.kernel_target:  # First, so that a finished image always has its own.
                    file.recipe.save_extra(writing := item.kernel_target)
                    writing = item.target
                return self._commit(item, record | file.record(), partial)
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _FATAL:
                raise OSError(error.errno, error.strerror, str(writing)) from error
            cause = NO_MEMORY if lacks_memory(error) else getattr(error, "strerror", None) or error
            return self._failure(item, f"cannot write {writing}: {cause}")

    def _commit(self, item: Item, record: Record, partial: Path) -> Record:
        """The record comes before the result is in place, so no finished file is ever unknown."""
        standing = ledger.stamp(item.target)
        if self.journal and not self.settings.overwrite and standing not in (None, item.replaces):
            raise ValueError("it was changed while the job ran; pass --overwrite to replace it")
        if clipped := record.get("clipped"):
            overflow = (
                f"{clipped} values no longer fit {record['type']}, and were held at its limit; "
                "--dtype float32 keeps their true height"
            )
            record["warning"] = "; ".join(filter(None, (record.get("warning"), overflow)))
        record = record | {"output_stamp": ledger.stamp(partial), "replaces": standing}
        if self.journal:
            self.journal.append(record)
        return record

    def _failure(self, item: Item, cause: str) -> Record:
        # An earlier result may still stand there, and must stay known as the job's own.
        record = self._record(item) | {"status": "failed", "error": cause}
        if item.replaces:
            record["replaces"] = item.replaces
        if self.journal and not item.is_anothers:
            self.journal.append(record)
        return record

    def _record(self, item: Item) -> Record:
        output = ledger.output_key(item, self.folder)
        return {"input": str(item.source), "output": output, "status": "done"}


def _shapes(item: Item) -> tuple[tuple[int, int, int], ...]:
    return item.shapes
