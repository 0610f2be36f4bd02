"""Work for a device that is done once and remembered, so that Python has little to do next time."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchdr.backends.triton.launch import Grid


class Plan:
    """Launches with their arguments bound. It keeps every tensor that they use alive.

    Working memory goes by a key, so a plan of many steps needs no more of it than one step does.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.calls: list[Callable[[], object]] = []
        self.memory: dict[Hashable, Tensor] = {}

    def launch(self, kernel: Any, grid: Grid, *arguments: Any, **options: int) -> None:
        programs, *sizes = grid
        start = kernel[(programs,)]
        with current(self.device):
            compiled = start(*arguments, *sizes, enable_fp_fusion=True, **options)
        # A compiled kernel starts without the search for its variant, but would skip any hooks.
        if compiled is not None and not kernel.pre_run_hooks:
            start = compiled[(programs, 1, 1)]
        self.calls.append(functools.partial(start, *arguments, *sizes))

    def in_place(self, function: Callable[..., object], *arguments: Any, **options: Any) -> None:
        """A tensor op that writes into one of its arguments."""
        self.calls.append(call := functools.partial(function, *arguments, **options))
        call()

    def empty(self, key: Hashable, like: Tensor, shape: Any) -> Tensor:
        if key not in self.memory:
            self.memory[key] = like.new_empty(shape)
        return self.memory[key]

    def call(self, key: Hashable, tensor_ops: Callable[[], Tensor]) -> Tensor:
        """Their result, which gets new memory at each replay. So pass on itself, and no view."""
        first = tensor_ops()
        result = self.memory.setdefault(key, first.detach())
        result.data = first
        self.calls.append(lambda: setattr(result, "data", tensor_ops()))
        return result

    def replay(self, times: int) -> None:
        with current(self.device):
            for _ in range(times):
                for call in self.calls:
                    call()


def current(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Triton launches on the current device, wherever the tensors are."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
