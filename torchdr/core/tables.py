"""Tensors that depend only on sizes, which are made once for each dtype and device."""

import functools
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdr.core.checks import has_values, is_captured, is_plain
from torchdr.core.trees import tensors_of

Result = TypeVar("Result")

# Beyond so many tables, or so many bytes in all, those that were used longest ago are dropped.
_MOST_TABLES, _MOST_BYTES = 1024, 2**26

_KNOWN: dict[object, tuple[Any, int]] = {}
"""Each table with its size, in the order of their last uses."""
_IN_CUDA_GRAPHS: dict[object, tuple[Any, int]] = {}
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
                (_IN_CUDA_GRAPHS if is_captured(like) else _KNOWN)[key] = known
                result = known[0]
        if result is None:
            with torch.inference_mode(False):  # A later caller may want gradients.
                result = make(torch.empty(0, dtype=like.dtype, device=like.device), *sizes)
            _keep(key, result)
        return result

    return table


def share_between_streams(tensors: Iterable[Tensor]) -> None:
    """Wait until they are made. Their memory is not used again while any stream may read it."""
    on_gpus = [each for each in tensors if each.is_cuda]
    for device in {each.device for each in on_gpus}:
        _wait_for(device)
    for each in on_gpus:
        weakref.finalize(each.untyped_storage(), _wait_for, each.device).atexit = False


def _wait_for(device: torch.device) -> None:
    if torch.cuda.is_initialized() and not torch.cuda.is_current_stream_capturing():
        torch.cuda.synchronize(device)


def _keep(key: object, result: Any) -> None:
    tensors = tensors_of(result)
    if not all(map(is_plain, tensors)):
        return
    share_between_streams(tensors)
    if (size := sum(each.nbytes for each in tensors)) > _MOST_BYTES // 4:
        return
    with _LOCK:
        _KNOWN[key] = result, size
        while len(_KNOWN) > _MOST_TABLES or sum(n for _, n in _KNOWN.values()) > _MOST_BYTES:
            del _KNOWN[next(iter(_KNOWN))]
