"""Telling whether files are as they were. A folder, such as a Zarr store, counts as one file."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

Stamp = list[int]


def files_in(*paths: Path) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path
        for parent, folders, names in os.walk(path, followlinks=True):
            folders.sort()
            yield from (Path(parent, name) for name in sorted(names))


def stamp(*paths: Path) -> Stamp | None:
    """The total size and the last modification time, or None if a file is missing."""
    size = modified = 0
    try:
        for status in map(os.stat, files_in(*paths)):
            size, modified = size + status.st_size, max(modified, status.st_mtime_ns)
    except OSError:
        return None
    return [size, modified]


def change_time(*paths: Path) -> int:
    """When the system last saw a change. Unlike a modification time, no program can set it."""
    return max((os.stat(file).st_ctime_ns for file in files_in(*paths)), default=0)


def digest(*paths: Path) -> str:
    """Of the content, and of the names inside a folder."""
    whole = hashlib.sha256()
    for path in paths:
        for file in files_in(path):
            whole.update(os.fsencode(file.relative_to(path).as_posix()) + b"\0")
            if file.is_file():  # A pipe would never end.
                with file.open("rb") as content:
                    whole.update(hashlib.file_digest(content, "sha256").digest())
    return whole.hexdigest()[:32]
