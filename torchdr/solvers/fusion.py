"""A solver's step through `torch.compile`."""

import contextlib
import functools
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch

from torchdr.solvers.programs.compiling import OPTIONS

# Each structure of problem, shape and dtype is one variant; torch's default would stop at 8.
_MOST_VARIANTS = 256


class FusionError(RuntimeError):
    """The step could not be compiled."""


def missing_compiler(device: torch.device) -> str | None:
    """What `torch.compile` would lack for this device, if that can be told without trying."""
    default = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    compiler = os.environ.get("CXX", default)
    if device.type == "cpu" and shutil.which(compiler) is None:
        return f"the C++ compiler {compiler!r} was not found"
    return None


def require_compiler(device: torch.device) -> None:
    if cause := missing_compiler(device):
        raise _explained(cause)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Reports any error as the compiler's, so callers rule out the problem by an eager step."""
    warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
    try:
        yield
    except Exception as error:
        raise _explained(f"{type(error).__name__}: {error}".splitlines()[0]) from error


@functools.cache
def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    settings: dict[str, Any] = {"options": OPTIONS, "recompile_limit": _MOST_VARIANTS}
    return torch.compile(function, dynamic=False, **settings)


def _explained(cause: str) -> FusionError:
    return FusionError(
        f"fused=True could not compile the step: {cause}. It needs a C++ compiler (or Triton "
        "on CUDA); fused=False gives the same result without one"
    )
