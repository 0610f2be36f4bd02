"""What a job has finished, and on what evidence a rerun may skip it."""

import os
from pathlib import Path

from torchdr.batch.plan import Item
from torchdr.files.atomic import move_into_place, partial_path
from torchdr.files.reports import Record


def stamp(path: Path) -> list[int] | None:
    """The size and the time of the last change, or None if there is no such file.

    For a folder, they are those of all its files.
    """
    try:
        found = [path.stat()]
        if path.is_dir():
            found = [os.stat(Path(top, a)) for top, _, names in os.walk(path) for a in names]
    except OSError:
        return None
    return [sum(a.st_size for a in found), max((a.st_mtime_ns for a in found), default=0)]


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
        move_into_place(partial, item.target)  # The kill came between the record and this.
    return bool(stamp(item.target) == record["output_stamp"])


def is_foreign(item: Item, record: Record | None) -> bool:
    """Whether the output's name is taken by a file that no job made, or that was edited since."""
    if not os.path.lexists(item.target):
        return False
    known = [] if record is None else [record.get("output_stamp"), record.get("replaces")]
    return (stamp(item.target) or []) not in known


def other_input(item: Item, record: Record | None) -> str | None:
    """The input whose result stands at the target, if it is not this one, or this one moved."""
    if not record or record.get("input_stamp") == stamp(item.source) or not item.target.exists():
        return None
    names = (record.get("source"), record["input"])
    is_same = any(a and os.path.realpath(a) == os.path.realpath(item.source) for a in names)
    return None if is_same else str(record["input"])
