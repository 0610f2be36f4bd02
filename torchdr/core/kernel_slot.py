"""A place where a backend offers a quicker way to compute what a lower layer defines."""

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
    """Calls the `kernel` that a backend has put here, or else the definition in tensor ops."""

    def __init__(self, definition: Callable[..., Tensor]) -> None:
        self.definition = definition
        self.kernel: Callable[..., Tensor | None] | None = None
        """It takes `fused` and the definition's arguments, and may decline with None."""

    def __call__(self, fused: Fused, *arguments: Any) -> Tensor:
        may_use = self.kernel is not None and fused is not False and has_only_values(*arguments)
        result = self.kernel(fused, *arguments) if self.kernel and may_use else None
        return self.definition(*arguments) if result is None else result
