"""A solver's step through `torch.compile`."""

import functools
import os
import shutil
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchdr.problem import Problem
from torchdr.solvers.types import Answer, Coefficients, Point

Step = Callable[[Problem, Point, Coefficients], tuple[Point, Answer]]
Advance = Callable[[Problem, Point, Coefficients], Point]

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


def step_functions(step: Step, problem: Problem, fused: bool) -> tuple[Step, Advance]:
    """The step, and the step without its answer, which once compiled writes less to memory."""
    if not fused:
        return step, functools.partial(_advance, step)
    return functools.partial(_call, _whole, step), functools.partial(_call, _advance, step)


def _whole(step: Step, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Answer]:
    return step(problem, point, c)


def _advance(step: Step, problem: Problem, point: Point, c: Coefficients) -> Point:
    return step(problem, point, c)[0]


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
    return torch.compile(function, dynamic=False, recompile_limit=_MOST_VARIANTS)


def _call(
    function: Callable[..., Any], step: Step, problem: Problem, point: Point, c: Coefficients
) -> Any:
    compiled = _compiled(function)
    try:
        return compiled(step, problem, point, c)
    except torch._dynamo.exc.TorchDynamoException as error:
        cause = missing_compiler(point.x.device) or str(error).strip().splitlines()[0]
        raise FusionError(
            f"fused=True could not compile the step: {cause}. It needs a C++ compiler (or Triton "
            "on CUDA); fused=False gives the same result without one"
        ) from error
