"""Writing a file so that it appears whole or not at all."""

import errno
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def partial_path(path: Path) -> Path:
    """Where `path` is written first: hidden, short, and the same for a rerun to replace."""
    return path.with_name(f".{hashlib.sha1(os.fsencode(path.name)).hexdigest()[:16]}.partial")


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A hidden name to write to, which is moved to `path` when the block ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(path)
    try:
        yield partial
        move_into_place(partial, path)
    finally:
        if not partial.is_dir():
            partial.unlink(missing_ok=True)


def write_through(path: Path, content: bytes | None = None) -> None:
    """Have the file reach the disk, with this content or with what it has."""
    with path.open("r+b" if content is None else "wb") as file:
        file.write(content or b"")
        file.flush()
        os.fsync(file.fileno())


def write_atomically(path: Path, content: bytes) -> None:
    with staged(path) as partial:
        write_through(partial, content)


def move_into_place(partial: Path, path: Path) -> None:
    """A folder cannot be replaced in one step, so the old one is first put out of sight."""
    old = partial.with_suffix(".old")
    if partial.is_dir() and path.exists():
        remove(old)
        path.replace(old)
    partial.replace(path)
    remove(old)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Raise what writing `path` would, by making an empty file in its nearest existing folder."""
    if path.is_dir() and path.suffix.lower() != ".zarr":
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    with suppress(FileNotFoundError):
        path.lstat()  # It fails for too long a name, or for a file in the place of a folder.
    tempfile.TemporaryFile(dir=folder_near(path)).close()


def folder_near(path: Path) -> Path:
    return next(each for each in path.absolute().parents if each.exists())
