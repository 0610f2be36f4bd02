"""Putting a finished file, or folder, in place so that it appears whole or not at all."""

import os
import shutil
from pathlib import Path


def write_through(path: Path) -> None:
    """Have a file reach the disk, so that a crash cannot leave its name without its content."""
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def move_into_place(draft: Path, path: Path, aside: Path) -> None:
    """A folder cannot replace anything in one step, so the old one is first moved `aside`."""
    if draft.is_dir() and os.path.lexists(path):
        remove(aside)
        path.replace(aside)
    draft.replace(path)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
