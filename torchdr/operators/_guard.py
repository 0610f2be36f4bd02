"""Calling a user's operator in one way, whoever the caller is."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single

Method = TypeVar("Method", bound=Callable[..., Tensor])


def guarded(method: Method) -> Method:
    """It gets copies, and its result is copied, so it may work in place or keep a buffer.

    Autocast is off, since in half precision an operator no longer matches its adjoint.
    """

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Tensor:
        x = next(iter((*args, *kwargs.values())), None)
        if not isinstance(x, Tensor) or x.is_meta:
            return method(self, *args, **kwargs)
        is_cast = torch.is_autocast_enabled(x.device.type)
        args = tuple(_copy(each, is_cast) for each in args)
        kwargs = {name: _copy(each, is_cast) for name, each in kwargs.items()}
        with torch.autocast(x.device.type, enabled=False) if is_cast else contextlib.nullcontext():
            result: Tensor = _copy(method(self, *args, **kwargs), False)
        return result

    return cast(Method, call)


def _copy(value: Any, widens: bool) -> Any:
    if not isinstance(value, Tensor):
        return value
    return (at_least_single(value) if widens else value).clone()
