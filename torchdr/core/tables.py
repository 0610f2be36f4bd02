"""Tensors that depend only on sizes, which are made once for each dtype and device."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdr.core.checks import has_values, is_captured, is_plain
from torchdr.core.streams import Shared
from torchdr.core.trees import tensors_of

Result = TypeVar("Result")

# Beyond so many tables, or so many bytes in all, those that were used longest ago are dropped.
_MOST_TABLES, _MOST_BYTES = 1024, 2**26


class _Table(NamedTuple):
    result: Any
    size: int
    shared: Shared


_KNOWN: dict[object, _Table] = {}
"""In the order of their last uses."""
_IN_CUDA_GRAPHS: dict[object, _Table] = {}
"""These stay for good, since a graph holds their addresses and may be replayed at any time."""
_LOCK = threading.RLock()


def tabulated(make: Callable[..., Result]) -> Callable[..., Result]:
    """For a `make(like, *sizes)` that uses only the dtype and device of `like`.

    The result is shared, so nobody may write to it.
    """

    @functools.wraps(make)
    def table(like: Tensor, *sizes: Any) -> Result:
        if not has_values(like):
            return make(like, *sizes)
        key, result = (make, like.dtype, like.device, *sizes), None
        with _LOCK:
            if known := _IN_CUDA_GRAPHS.get(key) or _KNOWN.pop(key, None):
                is_pinned = key in _IN_CUDA_GRAPHS or is_captured(like)
                (_IN_CUDA_GRAPHS if is_pinned else _KNOWN)[key] = known
                result = known.result
                if not is_pinned:
                    known.shared.use()
        if result is None:
            with torch.inference_mode(False):  # A later caller may want gradients.
                result = make(torch.empty(0, dtype=like.dtype, device=like.device), *sizes)
            _keep(key, result)
        return result

    return table


def _keep(key: object, result: Any) -> None:
    tensors = tensors_of(result)
    if not all(map(is_plain, tensors)):
        return
    if (size := sum(each.nbytes for each in tensors)) > _MOST_BYTES // 4:
        return
    table = _Table(result, size, Shared(tensors))
    with _LOCK:
        _KNOWN[key] = table
        while len(_KNOWN) > _MOST_TABLES or sum(a.size for a in _KNOWN.values()) > _MOST_BYTES:
            del _KNOWN[next(iter(_KNOWN))]
