"""Tensors that outlive a call on a GPU, where the next call may come on another stream.

Nothing here waits for the whole device, which would spoil a capture in another thread.
"""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdr.core.checks import has_values, is_captured


def stream_of(x: Tensor) -> torch.Stream | None:
    """The one that work on x goes to now. None without a real GPU, as for a simulated one."""
    if x.is_cuda and has_values(x):
        with contextlib.suppress(RuntimeError, TypeError):
            return torch.cuda.current_stream(x.device)
    return None


def wait_for(x: Tensor) -> torch.Stream | None:
    """Until the current stream has made x, and all before it. It returns that stream."""
    if (stream := stream_of(x)) is not None and not is_captured(x):
        stream.synchronize()
    return stream


class Shared:
    """Tensors on one device that were just made, and that any stream may then read."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = [each for each in tensors if each.is_cuda]
        self.readers = {wait_for(each) for each in self.tensors[:1]}

    def use(self) -> None:
        """Once freed, their memory then waits for the current stream too."""
        if self.tensors and (stream := stream_of(self.tensors[0])) not in self.readers:
            self.readers.add(stream)
            for each in self.tensors if stream is not None else ():
                each.record_stream(stream)  # type: ignore[arg-type]
