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
from torchdr.solvers import ahead_of_time, step_store
from torchdr.solvers.types import Answer, Coefficients, Point, Step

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


class Stepper:
    """Takes the steps of one solve, eagerly or compiled."""

    def __init__(self, step: Step, problem: Problem, fused: bool, device: torch.device) -> None:
        if fused and (cause := missing_compiler(device)):
            raise _explained(cause)
        self.step, self.problem, self.fused = step, problem, fused
        self.compiled: dict[object, Callable[[Point, Coefficients], Any]] = {}

    def answer(self, point: Point, c: Coefficients) -> tuple[Point, Answer]:
        result: tuple[Point, Answer] = self._take(_answer, point, c)
        return result

    def advance(self, point: Point, c: Coefficients) -> Point:
        """The step without its answer, which once compiled writes less to memory."""
        result: Point = self._take(_advance, point, c)
        return result

    def _take(self, function: Callable[..., Any], point: Point, c: Coefficients) -> Any:
        if not self.fused:
            return function(self.step, self.problem, point, c)
        if function in self.compiled:
            return self.compiled[function](point, c)
        # The first step is eager: it makes the warm starts, and shows the form of the result.
        result = function(self.step, self.problem, point, c)
        self.compiled[function] = functools.partial(self._compile_and_take, function, result)
        return result

    def _compile_and_take(
        self, function: Callable[..., Any], like: Any, point: Point, c: Coefficients
    ) -> Any:
        warnings.filterwarnings(
            "ignore", "Torchinductor does not support code generation for complex"
        )
        try:
            run = step_store.stored(function, self.step, self.problem, (point, c), like)
            run = run or functools.partial(_guarded(function), self.step, self.problem)
            self.compiled[function] = run
            return run(point, c)
        except Exception as error:  # The eager step has worked, so the compiler is at fault.
            raise _explained(f"{type(error).__name__}: {error}".splitlines()[0]) from error


def _answer(step: Step, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Answer]:
    return step(problem, point, c)


def _advance(step: Step, problem: Problem, point: Point, c: Coefficients) -> Point:
    return step(problem, point, c)[0]


@functools.cache
def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    settings: dict[str, Any] = {"options": ahead_of_time.OPTIONS, "recompile_limit": _MOST_VARIANTS}
    return torch.compile(function, dynamic=False, **settings)


def _explained(cause: str) -> FusionError:
    return FusionError(
        f"fused=True could not compile the step: {cause}. It needs a C++ compiler (or Triton "
        "on CUDA); fused=False gives the same result without one"
    )
