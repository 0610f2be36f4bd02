"""A place where a backend offers a quicker way to compute what a lower layer defines."""

import importlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdr.core.checks import has_values, is_unwrapped
from torchdr.core.trees import tensors_of

Fused = bool | str | None


def check_fused(fused: Fused) -> None:
    if isinstance(fused, str) and fused != "triton":
        raise ValueError(f"fused must be None, False, True or 'triton', not {fused!r}")


def has_only_values(*arguments: Any) -> bool:
    """Whether nothing traces the tensors or needs their derivatives, so a kernel may read them."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return all(
        has_values(t) and is_unwrapped(t) and not (t.requires_grad and torch.is_grad_enabled())
        for t in tensors_of(arguments)
    )


class KernelSlot:
    """Calls a backend's kernel, or else the definition in tensor ops.

    The kernel is the function of the same name in `module`. It takes `fused` and the definition's
    arguments, and may decline with None.
    """

    def __init__(self, module: str, definition: Callable[..., Tensor]) -> None:
        self.module, self.definition = module, definition

    def __call__(self, fused: Fused, *arguments: Any) -> Tensor:
        if fused is not False and has_only_values(*arguments):
            kernel = getattr(importlib.import_module(self.module), self.definition.__name__)
            result: Tensor | None = kernel(fused, *arguments)
            if result is not None:
                return result
        return self.definition(*arguments)
