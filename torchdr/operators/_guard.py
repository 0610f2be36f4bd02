"""Calling a user's operator in one way, whoever the caller is."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single, without_autocast
from torchdr.operators.backward import apply_linear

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
        with without_autocast(x):
            result: Tensor = _copy(_called(method, self, x, args, kwargs), False)
        return result

    return cast(Method, call)


def _called(method: Callable[..., Tensor], self: Any, x: Tensor, args: Any, kwargs: Any) -> Tensor:
    """Where autograd cannot follow, as through NumPy, the given adjoint is the backward pass."""
    if not (torch.is_grad_enabled() and x.requires_grad) or kwargs or self._lacks_adjoint:
        return method(self, *args, **kwargs)
    try:
        if (result := method(self, *args)).requires_grad:
            return result
    except RuntimeError:  # If the gradient is not the cause, it is raised again.
        result = method(self, args[0].detach().copy_(x.detach()), *args[1:])
    transposed = {"forward": lambda y: self.adjoint_for(y, x), "gram": self.gram}
    return apply_linear(lambda _: result, transposed.get(method.__name__, self), x)


def _copy(value: Any, widens: bool) -> Any:
    if not isinstance(value, Tensor):
        return value
    return (at_least_single(value) if widens else value).clone()
