"""Arrays for the engine."""

import numpy as np
import torch
from torch import Tensor


def empty_like(x: Tensor) -> Tensor:
    """Contiguous. NumPy asks for huge pages from 4 MB on, which are far quicker to touch first."""
    if x.nbytes < 2**22:
        return x.new_empty(x.shape)
    memory = np.empty(x.nbytes + 64, np.uint8)
    return (
        torch.from_numpy(memory[-memory.ctypes.data % 64 :][: x.nbytes]).view(x.dtype).view(x.shape)
    )
