"""Warnings that point at the user's own line."""

import inspect
import os
import warnings

import torch

_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__)
)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the innermost frame that belongs to neither this package nor torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
