"""Small tensors that depend only on sizes, which are made once for each dtype and device."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdr.core.checks import is_plain, readable
from torchdr.core.trees import tensors_of

Result = TypeVar("Result")

# For each function, so many results are kept, of at most so many bytes each.
_MOST_TABLES = 32
_MOST_BYTES = 2**22


def tabulated(make: Callable[..., Result]) -> Callable[..., Result]:
    """For a `make(like, *sizes)` that uses only the dtype and device of `like`.

    The result is shared, so nobody may write to it.
    """
    known: dict[object, Result] = {}

    @functools.wraps(make)
    def table(like: Tensor, *sizes: Any) -> Result:
        if not readable(like):
            return make(like, *sizes)
        key = (like.dtype, like.device, *sizes)
        if (result := known.get(key)) is None:
            with torch.inference_mode(False):  # A later caller may want gradients.
                result = make(torch.empty(0, dtype=like.dtype, device=like.device), *sizes)
            if all(is_plain(each) and each.nbytes <= _MOST_BYTES for each in tensors_of(result)):
                if len(known) >= _MOST_TABLES:
                    known.clear()
                known[key] = result
        return result

    return table
