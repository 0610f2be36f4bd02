"""What all solvers share: their arguments, their start, and the call that solves."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchdr._batch import at_least_single
from torchdr._checks import as_positive, check_choice, check_count, check_data
from torchdr.problem import Problem
from torchdr.solvers import heap, implicit, loop
from torchdr.solvers.steps import Schedule, StepRule, check_relaxation, summable_tolerance
from torchdr.solvers.types import (
    Answer,
    Coefficients,
    Point,
    Progress,
    Solution,
    State,
    map_tensors,
)


class Solver(nn.Module):
    """A primal-dual method, run until each sample converges. It keeps nothing between calls.

    Args:
        tau: The primal step: a number, or (B,). Chosen and adapted if omitted.
        sigma: The dual steps: a number for all terms, (terms,) or (B, terms). Likewise.
        relaxation: λ in (0, 2): a number, a function of the iteration, or a sequence whose last
            value then holds.
        tol: A sample stops when its relative residual is at most this. 0 runs all iterations.
        max_iter: The most iterations of one call.
        stop: "residual", or "gap" for the relative duality gap wherever that is finite.
        inner_tol: The summable tolerances for inexact resolvents, as a function of the iteration.
        fused: Run the step through `torch.compile`.
    """

    bound: ClassVar[float]
    bound_without_infconv: ClassVar[float]
    automatic_fill: ClassVar[float] = 0.975
    """How much of the bound automatic steps use."""

    def __init__(
        self,
        tau: float | Tensor | None = None,
        sigma: float | Sequence[float] | Tensor | None = None,
        relaxation: Schedule = 1.8,
        *,
        tol: float = 1e-5,
        max_iter: int = 20_000,
        stop: str = "residual",
        inner_tol: Callable[[int], float] = summable_tolerance,
        fused: bool = False,
    ) -> None:
        super().__init__()
        if not tol >= 0:
            raise ValueError(f"tol must not be negative or NaN, but is {tol}")
        check_count("max_iter", max_iter)
        check_choice("stop", stop, ("residual", "gap"))
        if not callable(inner_tol):
            raise TypeError("inner_tol must be a function of the iteration, with a finite sum")
        # Not buffers: casting the module to half precision must not round the user's steps.
        self.tau = None if tau is None else as_positive("tau", tau).detach()
        self.sigma = None if sigma is None else as_positive("sigma", sigma).detach()
        self.relaxation = check_relaxation(relaxation)
        self.tol = tol
        self.max_iter = max_iter
        self.stop = stop
        self.inner_tol = inner_tol
        self.fused = fused

    @classmethod
    def bound_for(cls, problem: Problem) -> float:
        """What τΣσᵢ‖Lᵢ‖² must stay below."""
        return cls.bound if problem.has_infconv else cls.bound_without_infconv

    @classmethod
    def init(cls, problem: Problem, x0: Tensor) -> Point:
        """The paper's start: x₀, with every dual at zero."""
        v = tuple(torch.zeros_like(term.argument(x0)) for term in problem.terms)
        y = tuple(
            None if t.infconv is None else torch.zeros_like(d)
            for t, d in zip(problem.terms, v, strict=True)
        )
        return Point(x0, v, y, (None,) * (1 + 2 * len(v)))

    @classmethod
    def resume(cls, problem: Problem, point: Point) -> Point:
        """A point from any method or problem of the same shapes, made fit for this one."""
        return point._replace(extra=())

    @staticmethod
    def step(problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Answer]:
        """One iteration, as a pure function: the next point, and this iteration's answer."""
        raise NotImplementedError

    @staticmethod
    def relax(point: Point, answer: Answer, x: Tensor, c: Coefficients) -> Point:
        """Move `point` by λ towards `x` and the answer's duals and splits."""
        v = tuple(old.lerp(new, c.relaxation) for old, new in zip(point.v, answer.v, strict=True))
        y = relaxed_splits(point, answer, c)
        return Point(point.x.lerp(x, c.relaxation), v, y, answer.warm)

    @classmethod
    def start(cls, problem: Problem, x: Tensor, state: State | None) -> Point:
        point = cls.init(problem, x)
        if state is None:
            return point
        if not isinstance(state, State):
            raise TypeError(f"state must be a solution's .state, not {type(state).__name__}")
        if (found := _shapes(state.point)) != (wanted := _shapes(point)):
            raise ValueError(f"state has shapes {found}, but this problem needs {wanted}")
        return cls.resume(problem, map_tensors(lambda t: t.to(x), state.point))

    def forward(
        self,
        problem: Problem,
        x0: Tensor,
        *,
        state: State | None = None,
        callback: Callable[[Progress], bool | None] | None = None,
    ) -> Solution:
        """Solve `problem` from `x0`, or go on from `state`.

        `callback` is called after each iteration, and stops the run by returning True.
        Gradients of the answer are those of the exact solution, by implicit differentiation.
        """
        x = checked_start(problem, x0).detach()
        with torch.autocast(x.device.type, enabled=False), heap.reusing_pages(x):
            prepared = problem.prepare(x)
            with torch.no_grad():
                rule = StepRule(self, problem, x)
                point = self.start(prepared, x, state)
                if state is None and self.tau is None and self.sigma is None:
                    # The paper's start jolts DR1 by σᵢLᵢx₀/2, which throws a good x₀ away.
                    point = self.resume(prepared, point._replace(extra=()))
                state = rule.first_state(problem, point, state)
                solution = loop.run(self, prepared, rule, state, callback)
            if torch.is_grad_enabled():
                solution = implicit.attach_gradient(self, prepared, rule, solution)
        return in_dtype_of(x0, solution)

    def extra_repr(self) -> str:
        steps = [None if step is None else step.tolist() for step in (self.tau, self.sigma)]
        return f"tau={steps[0]}, sigma={steps[1]}, tol={self.tol}, max_iter={self.max_iter}"


def relaxed_splits(point: Point, answer: Answer, c: Coefficients) -> tuple[Tensor | None, ...]:
    return tuple(
        None if old is None or new is None else old.lerp(new.result, c.relaxation)
        for old, new in zip(point.y, answer.splits, strict=True)
    )


def checked_start(problem: Problem, x0: Tensor) -> Tensor:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    check_data("x0", x0)
    if x0.ndim < 2:
        raise ValueError(
            f"x0 has shape {tuple(x0.shape)}, but needs the batch in dimension 0; use x0[None]"
        )
    return at_least_single(x0).contiguous()


def in_dtype_of(x0: Tensor, solution: Solution) -> Solution:
    x, v, layers = map_tensors(lambda t: t.to(x0.dtype), (solution.x, solution.v, solution.layers))
    return solution._replace(x=x, v=v, layers=layers)


def _shapes(point: Point) -> list[tuple[int, ...]]:
    return [tuple(t.shape) for t in (point.x, *point.v, *point.y) if t is not None]
