"""Writing a file so that it appears whole or not at all."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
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
