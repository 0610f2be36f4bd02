"""What a job has finished, and on what evidence a rerun may skip it."""

import os
from pathlib import Path

from torchdr.batch.plan import Item
from torchdr.files.atomic import partial_path, staged
from torchdr.files.reports import Journal, Record


def stamp(path: Path) -> list[int] | None:
    """The size and the time of the last change, or None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def output_key(item: Item, folder: Path) -> str:
    return item.target.relative_to(folder).as_posix()


def is_finished(item: Item, record: Record | None, settings: str, kernel: str) -> bool:
    """Whether the output is still the one that these settings made from this very input."""
    if record is None or record.get("status") != "done":
        return False
    made_from = (
        Path(record["input"]).name,
        record["input_stamp"],
        record["settings"],
        record["kernel"],
    )
    if made_from != (item.source.name, stamp(item.source), settings, kernel):
        return False
    if stamp(partial := partial_path(item.target)) == record["output_stamp"]:
        partial.replace(item.target)  # The kill came between the record and the rename.
    return bool(stamp(item.target) == record["output_stamp"])


def is_foreign(item: Item, record: Record | None) -> bool:
    """Whether the output's name is taken by a file that no job made, or that was edited since."""
    if not os.path.lexists(item.target):
        return False
    known = [] if record is None else [record.get("output_stamp"), record.get("replaces")]
    return (stamp(item.target) or []) not in known


def commit(item: Item, content: bytes, record: Record, journal: Journal | None) -> Record:
    """Write the output. Its record comes first, so that no finished file is ever unknown."""
    with staged(item.target, content) as partial:
        record = record | {"output_stamp": stamp(partial), "replaces": stamp(item.target)}
        if journal:
            journal.append(record)
    return record
