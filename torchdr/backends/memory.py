"""Arrays for a backend to fill."""

import numpy as np
import torch
from torch import Tensor

# NumPy asks for huge pages from this many bytes on, which are far quicker to touch first.
_HUGE = 2**22


def empty_like(x: Tensor) -> Tensor:
    """Contiguous, and aligned to a cache line."""
    if x.nbytes < _HUGE or not x.is_cpu:
        return x.new_empty(x.shape)
    memory = np.empty(x.nbytes + 64, np.uint8)
    return (
        torch.from_numpy(memory[-memory.ctypes.data % 64 :][: x.nbytes]).view(x.dtype).view(x.shape)
    )
