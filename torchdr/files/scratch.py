"""Arrays that live on disk, for files that are larger than memory."""

import math
import mmap
import os
import tempfile
from pathlib import Path

import numpy as np

LARGE = 2**24
"""A file that decodes to more bytes than this is kept on disk."""


class Scratch:
    """Its files have no name, so nothing is left after a kill. Without a folder it uses memory."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder, self.used = folder, 0
        self.blocks: list[mmap.mmap] = []

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        if self.folder is None:
            return np.empty(shape, dtype)
        size = math.prod(shape) * dtype.itemsize
        if not self.blocks or self.used + size > len(self.blocks[-1]):
            length = max(size, LARGE, sum(map(len, self.blocks)) // 8)
            with tempfile.TemporaryFile(dir=self.folder) as file:
                file.truncate(length)
                if hasattr(os, "posix_fallocate"):  # A full disk would else end in a signal.
                    os.posix_fallocate(file.fileno(), 0, length)
                self.blocks.append(mmap.mmap(file.fileno(), length))
            self.used = 0
        array = np.ndarray(shape, dtype, self.blocks[-1], self.used)
        self.used += size + -size % 64
        return array

    def kept(self, array: np.ndarray) -> np.ndarray:
        if self.folder is None:
            return array
        (copy := self.empty(array.shape, array.dtype))[...] = array
        self.release()
        return copy

    def release(self) -> None:
        """Hand what was touched back to the system. Its values stay."""
        for block in self.blocks if hasattr(mmap, "MADV_DONTNEED") else ():
            block.madvise(mmap.MADV_DONTNEED)
