"""What is on record of earlier results: where each came from, and whether it was edited since.

A result's record is a line of its job's report. One that has no report, such as a single output or
a saved kernel, has a hidden file of one line beside it.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchdr.files.outputs.stamps import change_time, digest, stamp
from torchdr.files.reports import Record, read_records, report_files


class Origin(NamedTuple):
    """The input that a result is made from."""

    path: Path
    linked: tuple[Path, ...] = ()
    """The other files that its values lie in."""

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.path, *self.linked)

    def place(self) -> Record:
        return {"input": str(self.path), "source": os.path.realpath(self.path)}

    def record(self) -> Record:
        """Take it before reading, so that a change during the work shows later."""
        return self.place() | {
            "input_stamp": stamp(*self.files),
            "input_changed": change_time(*self.files),
            "input_digest": digest(*self.files),
        }

    def is_source_of(self, record: Record) -> bool:
        """Whether it is the record's input: the one at that place, or the same content moved."""
        return self.is_named_by(record) or self.is_unchanged_since(record)

    def is_named_by(self, record: Record) -> bool:
        return os.path.realpath(source_of(record)) == os.path.realpath(self.path)

    def is_unchanged_since(self, record: Record) -> bool:
        """Whether it holds what the record's input held, even if it was moved or copied."""
        now, then = stamp(*self.files), record.get("input_stamp")
        if not (now and isinstance(then, list) and now[:1] == then[:1]):
            return False
        if "input_digest" in record:
            is_untouched = now == then and record.get("input_changed") == change_time(*self.files)
            return (is_untouched and self.is_named_by(record)) or (
                record["input_digest"] == digest(*self.files)
            )
        # Versions up to 0.4 noted no digest, so a move shows only by the old place being empty.
        old = source_of(record)
        has_moved = old.name == self.path.name and not old.exists()
        return now == then and (self.is_named_by(record) or has_moved)


class Entry(NamedTuple):
    """The record of a result that stands unedited."""

    record: Record
    folder: Path | None
    """That of the report which has it, if one does."""
    is_latest: bool
    """False if the record tells of a later attempt, which did not get to replace the result."""

    def kept(self) -> Record:
        """The fields by which a later record still knows this result."""
        keys = _LATEST if self.is_latest else _EARLIER
        return {new: self.record.get(old) for new, old in zip(_EARLIER, keys, strict=True)}


_LATEST, _EARLIER = ("output_stamp", "output_digest"), ("replaces", "replaces_digest")


class Ledger:
    def __init__(self) -> None:
        self.report_in = functools.cache(_report_in)

    def entries(self, path: Path, *, by_content: bool = False) -> Iterator[Entry]:
        """There are none unless `path` is an unedited result. `by_content` trusts no date."""
        content = functools.cache(lambda: digest(path))
        for record, folder in self.records(path):
            now = stamp(path)
            for keys in (_LATEST, _EARLIER):
                then, known = map(record.get, keys)
                if not (now and isinstance(then, list) and now[:1] == then[:1]):
                    continue
                is_read = known is not None and (by_content or now != then)
                if known == content() if is_read else now == then:
                    yield Entry(record, folder, keys is _LATEST)

    def was_a_result(self, path: Path) -> bool:
        """Whether a job once wrote this path, whatever stands there now."""
        records = (record for record, _ in self.records(path))
        return any(each.get(keys[0]) for each in records for keys in (_LATEST, _EARLIER))

    def records(self, path: Path) -> Iterator[tuple[Record, Path | None]]:
        """All that tell of this path, each with the folder of its report."""
        yield from ((each, None) for each in _readable([record_path(path)]).values())
        names = (Path(os.path.abspath(path)), Path(os.path.realpath(path.parent), path.name))
        for name in dict.fromkeys(names):
            for folder in name.parents:
                records = self.report_in(folder)
                if record := records and records.get(name.relative_to(folder).as_posix()):
                    yield record, folder


def source_of(record: Record) -> Path:
    return Path(str(record.get("source") or record.get("input")))


def record_path(path: Path) -> Path:
    return path.with_name(f".torchdr-{short_name(path.name)}.json")


def short_name(name: str) -> str:
    """It stands for a name in another, which would else grow too long."""
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


def _report_in(folder: Path) -> dict[str, Record]:
    return _readable(report_files(folder))


def _readable(files: list[Path]) -> dict[str, Record]:
    """Records that cannot be read vouch for nothing."""
    with contextlib.suppress(OSError, ValueError):
        return read_records([each for each in files if each.is_file()])
    return {}
