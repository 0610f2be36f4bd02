"""Writing a file so that it appears whole or not at all."""

import errno
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def partial_path(path: Path) -> Path:
    """Where `path` is written first: hidden, short, and the same for a rerun to replace."""
    return path.with_name(f".{hashlib.sha1(os.fsencode(path.name)).hexdigest()[:16]}.partial")


@contextmanager
def staged(path: Path, content: bytes) -> Iterator[Path]:
    """Put `content` on disk under a hidden name, and move it to `path` when the block ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(path)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with staged(path, content):
        pass


def check_writable(path: Path) -> None:
    """Raise what writing `path` would, by making an empty file in its nearest existing folder."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    with suppress(FileNotFoundError):
        path.lstat()  # It fails for too long a name, or for a file in the place of a folder.
    folder = next(each for each in path.absolute().parents if each.exists())
    tempfile.TemporaryFile(dir=folder).close()
