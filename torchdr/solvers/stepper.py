"""Choosing how the steps of one solve are run.

A CPU step made of this package's classes alone is recorded and replayed, fused or not. Any other is
called as it stands or, if fused, goes through `torch.compile` and its guards.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchdr._checks import readable
from torchdr.problem import Problem
from torchdr.solvers import fusion
from torchdr.solvers.programs import overreach, pieces, store
from torchdr.solvers.programs.compiling import compiled_program
from torchdr.solvers.programs.folding import folded
from torchdr.solvers.programs.recording import Recording
from torchdr.solvers.programs.replay import Replay
from torchdr.solvers.types import (
    Answer,
    Coefficients,
    Point,
    Step,
    assign,
    copied,
    filled,
    map_tensors,
    tensors_of,
)

Runner = Callable[[Point, Coefficients], Any]

# In a shorter solve, recording a step costs more than replaying it saves.
_FEWEST_REPLAYS = 12


class Stepper:
    def __init__(self, step: Step, problem: Problem, x: Tensor, fused: bool, count: int) -> None:
        if fused:
            fusion.require_compiler(x.device)
        self.step, self.problem, self.fused = step, problem, fused
        self.ours = x.is_cpu and readable(x) and store.is_ours(step, problem)
        self.inexact = any(getattr(part, "iterative", False) for part in problem.modules())
        self.replays = self.ours and count >= _FEWEST_REPLAYS
        self.runners: dict[object, Runner] = {}

    def answer(self, point: Point, c: Coefficients) -> tuple[Point, Answer]:
        result: tuple[Point, Answer] = self._take(_answer, point, c)
        return result

    def advance(self, point: Point, c: Coefficients) -> Point:
        """The step without its answer. The next call may overwrite the point that this returns."""
        result: Point = self._take(_advance, point, c)
        return result

    def release(self) -> None:
        """Free the memory of the replays."""
        self.runners.clear()

    def _take(self, function: Callable[..., Any], point: Point, c: Coefficients) -> Any:
        if function in self.runners:
            return self.runners[function](point, c)
        if self.ours and function is _advance and not self.inexact:
            self.runners[function] = run = self._builder(function, None)
            return run(point, c)
        # The first step is eager: it makes the warm starts, and shows the form of the result.
        result = function(self.step, self.problem, point, c)
        self.runners[function] = self._builder(function, result)
        return result

    def _builder(self, function: Callable[..., Any], result: Any) -> Runner:
        """What takes the next step, and leaves a faster runner in its own place if it can."""
        if self.fused:
            form = map_tensors(lambda t: t.new_empty(0), result)
            return functools.partial(self._compile_and_take, function, form)
        if self.replays and function is _advance:
            return self._record_and_take
        return functools.partial(function, self.step, self.problem)

    def _record_and_take(self, point: Point, c: Coefficients) -> Point:
        arguments = copied((point, c))
        with Recording(inputs := tensors_of(arguments)) as recording:
            point = _advance(self.step, self.problem, *arguments)
        self.runners[_advance] = functools.partial(_advance, self.step, self.problem)
        if program := recording.program(tensors_of(point)):
            replay = Replay(folded(program), inputs, feedback=True)
            self.runners[_advance] = _Replayed(replay, *arguments)
        return point

    def _compile_and_take(
        self, function: Callable[..., Any], like: Any, point: Point, c: Coefficients
    ) -> Any:
        run, failure = None, None
        with fusion.compiling():
            try:
                run = self._stored(function, like, point, c) if self.ours else None
            except Exception as error:
                failure = repr(error)
        if failure:
            # If the problem is at fault, this raises its own error.
            function(self.step, self.problem, point, c)
        run = run or functools.partial(fusion.guarded(function), self.step, self.problem)
        self.runners[function] = run
        with fusion.compiling():
            result = run(point, c)
        if failure:
            warnings.warn(
                f"the fused step is slower, as it cannot be stored: {failure}", stacklevel=2
            )
        return result

    def _stored(
        self, function: Callable[..., Any], like: Any, point: Point, c: Coefficients
    ) -> Runner | None:
        # Compiled kernels know their inputs' strides, so they get copies.
        problem, c = self.problem._converted(overreach.copy_of), map_tensors(overreach.copy_of, c)
        point = map_tensors(pieces.laid_out, point)
        if function is _advance:
            function = _overwrite
            split = tuple(map(pieces.of, point.v, (term.operator for term in problem.terms)))
            arguments: tuple[Any, ...] = (point._replace(v=()), split, c)
        else:
            arguments = (point, c)
        inputs = [*tensors_of(arguments), *problem.buffers()]
        program = store.kept(
            store.key(function, self.step, problem, arguments),
            lambda: compiled_program(function, (self.step, problem, *arguments), inputs),
        )
        if program is None:
            return None
        run = _Replayed(replay := Replay(program, inputs), point, c)
        if function is _overwrite:
            return run

        def with_answer(point: Point, c: Coefficients) -> Any:
            run(point, c)
            return filled(like, (result.clone() for result in replay.results))

        return with_answer


class _Replayed:
    """Copies new arguments into those that the replay is bound to, and runs it."""

    def __init__(self, replay: Replay, point: Point, c: Coefficients) -> None:
        self.replay, self.point, self.c = replay, point, c
        self.last_c: Coefficients | None = None

    def __call__(self, point: Point, c: Coefficients) -> Point:
        if point is not self.point:
            assign(self.point, point)
        if c is not self.last_c:
            assign(self.c, c)
            self.last_c = c
        self.replay()
        return self.point


def _answer(step: Step, problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Answer]:
    return step(problem, point, c)


def _advance(step: Step, problem: Problem, point: Point, c: Coefficients) -> Point:
    return step(problem, point, c)[0]


def _overwrite(
    step: Step, problem: Problem, point: Point, v: tuple[pieces.Pieces, ...], c: Coefficients
) -> tuple[()]:
    """The step in place, with each dual given as its pieces."""
    new = step(problem, point._replace(v=tuple(map(pieces.joined, v))), c)[0]
    assign((point, v), (new._replace(v=()), tuple(map(pieces.cut_like, new.v, v))))
    return ()
