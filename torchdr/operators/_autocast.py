"""Keeping autocast away from an operator's methods."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single

Method = TypeVar("Method", bound=Callable[..., Tensor])


def outside_autocast(method: Method) -> Method:
    """In half precision an operator no longer matches its adjoint, which ruins a solve."""

    @functools.wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Tensor:
        x = next(iter((*args, *kwargs.values())), None)
        if not isinstance(x, Tensor) or x.is_meta or not torch.is_autocast_enabled(x.device.type):
            return method(self, *args, **kwargs)
        with torch.autocast(x.device.type, enabled=False):
            return method(self, *map(_single, args), **{k: _single(v) for k, v in kwargs.items()})

    return cast(Method, guarded)


def _single(argument: Any) -> Any:
    return at_least_single(argument) if isinstance(argument, Tensor) else argument
