"""Telling a lack of memory from other errors."""

import torch

NO_MEMORY = "there is not enough memory; try a smaller --tile, or a smaller image"


def lacks_memory(error: BaseException) -> bool:
    """On a CPU, torch raises a plain RuntimeError, and so does its FFT library."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    signs = ("can't allocate memory", "not enough memory", "bad_alloc", "cannot allocate memory")
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
