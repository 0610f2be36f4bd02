"""Work for a device that is done once and remembered, so that Python has little to do next time."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdr.backends.triton.launch import Grid


class Plan:
    """Launches with their arguments bound. It keeps every tensor that they use alive."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.calls: list[Callable[[], object]] = []

    def launch(self, kernel: Any, grid: Grid, *arguments: Any, **options: int) -> None:
        programs, *sizes = grid
        start = kernel[(programs,)]
        with current(self.device):
            compiled = start(*arguments, *sizes, enable_fp_fusion=True, **options)
        # A compiled kernel starts without the search for its variant, but would skip any hooks.
        if compiled is not None and not kernel.pre_run_hooks:
            start = compiled[(programs, 1, 1)]
        self.calls.append(functools.partial(start, *arguments, *sizes))

    def call(self, tensor_ops: Callable[[], Tensor]) -> Tensor:
        """Their result, which gets new memory at each replay. So pass on itself, and no view."""
        result = tensor_ops()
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
