"""Remedies for the way glibc's allocator treats large CPU tensors. Elsewhere they do nothing."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

_LIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_REUSING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1}
# Where glibc's own adaptive thresholds end up once large blocks have been freed.
_USUAL = {_MMAP_MAX: 65536, _TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}


@contextmanager
def reusing_pages(x: Tensor) -> Iterator[None]:
    """Keep freed memory during a solve, unless the user has tuned the allocator.

    Otherwise each large tensor is mapped afresh, and page faults take two thirds of the time.
    """
    if _LIBC is None or not _on_heap(x, 2**23) or _is_tuned():
        yield
        return
    for option in _REUSING.items():
        _LIBC.mallopt(*option)
    try:
        yield
    finally:
        for option in _USUAL.items():
            _LIBC.mallopt(*option)
        _LIBC.malloc_trim(0)


def release_holes(x: Tensor) -> None:
    """Give freed pages back. A graph's small nodes pin the gaps that tensors like `x` leave."""
    if _on_heap(x, 2**18) and _LIBC is not None:
        _LIBC.malloc_trim(0)


def _on_heap(x: Tensor, least_bytes: int) -> bool:
    return not torch.compiler.is_compiling() and x.is_cpu and x.nbytes >= least_bytes


def _is_tuned() -> bool:
    return any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
