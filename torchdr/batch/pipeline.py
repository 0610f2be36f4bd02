"""One process's share of a job: reading ahead, solving, and writing behind."""

import errno
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from torchdr.batch import ledger
from torchdr.batch.kernel_source import KernelSource, digest
from torchdr.batch.pages import Loaded, PageRestorer
from torchdr.batch.plan import Item
from torchdr.core.memory import NO_MEMORY, lacks_memory
from torchdr.files.atomic import check_writable, write_atomically
from torchdr.files.images import check_holds, encode_image, read_image
from torchdr.files.kernels import encode_kernel
from torchdr.files.picture import Picture
from torchdr.files.reports import Journal, Record

_BATCH_SAMPLES = {"cpu": 2**19, "cuda": 2**24}
_MOST_FILES_IN_A_BATCH = 64
# These would fail every later file too, so they end the job.
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)


class Pipeline:
    def __init__(
        self, restorer: PageRestorer, kernels: KernelSource, folder: Path, journal: Journal | None
    ) -> None:
        self.restorer, self.kernels, self.folder, self.journal = restorer, kernels, folder, journal
        self.new_names: dict[Path, dict[str, str]] = {}
        """For each folder of inputs, those whose results get another name."""
        self.fingerprint = restorer.settings.fingerprint()

    def run(self, items: list[Item], advance: Callable[[float], object]) -> Iterator[Record]:
        """Yield each item's record. At most three batches are in memory at a time."""
        batches = list(self._batches(items))
        if not batches:
            return
        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            reading = reader.submit(self._read_all, batches[0])
            writing: Future[list[Record]] = writer.submit(list)
            for index in range(1, len(batches) + 1):
                files, failures = reading.result()
                if index < len(batches):
                    reading = reader.submit(self._read_all, batches[index])
                advance(len(failures))
                self.restorer(files, advance)
                yield from failures + writing.result()
                writing = writer.submit(list, map(self._write, files))
            yield from writing.result()

    def failure(self, item: Item, cause: str) -> Record:
        # An earlier result may still stand there, and must stay known as the job's own.
        record = self._record(item) | {"status": "failed", "error": cause}
        if item.replaces:
            record["replaces"] = item.replaces
        if self.journal:
            self.journal.append(record)
        return record

    def _batches(self, items: list[Item]) -> Iterator[list[Item]]:
        """Batches of files of one size."""
        budget = _BATCH_SAMPLES[self.restorer.device.type]
        for shapes, alike in itertools.groupby(sorted(items, key=_shapes), _shapes):
            group = list(alike)
            samples = sum(height * width * channels for height, width, channels in shapes)
            size = min(max(budget // max(samples, 1), 1), _MOST_FILES_IN_A_BATCH)
            for first in range(0, len(group), size):
                yield group[first : first + size]

    def _read_all(self, items: list[Item]) -> tuple[list[Loaded], list[Record]]:
        files, failures = [], []
        for item in items:
            try:
                if item.error:
                    raise ValueError(item.error)
                kernel = self.kernels.for_image(item.name)
                record = self._record(item) | {
                    "input_stamp": ledger.stamp(item.source),
                    "settings": self.fingerprint,
                    "kernel": digest(kernel),
                }
                pictures = read_image(item.source, self.restorer.settings.max_pixels)
                if item.kernel_target and len(pictures) > 1:
                    raise ValueError("each page gets its own kernel, which one file cannot hold")
                self._check_writable(item, pictures)
                files.append(file := Loaded(item, record, pictures, kernel))
                if file.has_volumes:
                    file.psf_voxel = self.kernels.voxel_size_for(item.name)
            except MemoryError:
                failures.append(self.failure(item, NO_MEMORY))
            except (ValueError, OSError) as error:
                failures.append(self.failure(item, str(error)))
        return files, failures

    @staticmethod
    def _check_writable(item: Item, pictures: list[Picture]) -> None:
        """Before any time is spent on solving."""
        for target in filter(None, (item.target, item.kernel_target)):
            try:
                if target == item.target:
                    check_holds(pictures, target.suffix)
                check_writable(target)
            except (ValueError, OSError) as error:
                cause = getattr(error, "strerror", None) or error
                raise ValueError(f"cannot write {target}: {cause}") from error

    def _write(self, file: Loaded) -> Record:
        if file.error:
            return self.failure(file.item, file.error)
        parts = [file.parts[index] for index in sorted(file.parts)]
        record = file.record | parts[0] | {"seconds": round(file.seconds, 4)}
        record |= {"warning": next(filter(None, (part["warning"] for part in parts)), None)}
        record |= {key: sum(part[key] for part in parts) for key in ("masked", "clipped")}
        record |= {"notes": list(dict.fromkeys(note for part in parts for note in part["notes"]))}
        record |= {"device": str(self.restorer.device)}
        if len(parts) > 1:
            record["volumes" if file.has_volumes else "pages"] = parts
        writing = file.item.target
        try:
            content = encode_image(
                file.pictures, file.item.target, self.new_names.get(file.item.source.parent)
            )
            record = ledger.commit(file.item, content, record, self.journal)
            if file.item.kernel_target and file.estimate is not None:
                writing = file.item.kernel_target
                write_atomically(writing, encode_kernel(file.estimate, writing))
            return record
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _FATAL:
                raise OSError(error.errno, error.strerror, str(writing)) from error
            cause = NO_MEMORY if lacks_memory(error) else getattr(error, "strerror", None) or error
            return self.failure(file.item, f"cannot write {writing}: {cause}")

    def _record(self, item: Item) -> Record:
        output = ledger.output_key(item, self.folder)
        return {"input": str(item.source), "output": output, "status": "done"}


def _shapes(item: Item) -> tuple[tuple[int, int, int], ...]:
    return item.shapes
