"""What all solvers share: their arguments, their start, and the call that solves."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchdr.core.batch import at_least_single, in_precision_of
from torchdr.core.checks import as_positive, check_choice, check_count, check_data, readable
from torchdr.core.trees import copied, map_tensors
from torchdr.problem import Problem
from torchdr.problem.pairs import Spaces
from torchdr.problem.rescaling import (
    allowed_scales,
    converted_solution,
    converted_state,
    converting,
    rescaled,
)
from torchdr.solvers import loop
from torchdr.solvers.control.adaptation import StepControl
from torchdr.solvers.control.steps import check_relaxation, summable_tolerance
from torchdr.solvers.forms.sweeps import native_form
from torchdr.solvers.forms.tensor import CompiledForm, TensorForm
from torchdr.solvers.gradients import implicit
from torchdr.solvers.method import Method
from torchdr.solvers.types import Iterate, Schedule, Solution, State


class Solver(Method, nn.Module):
    """A primal-dual method, run until each sample converges. `DR1` describes the arguments."""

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
        fused: bool | None = None,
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

    def forward(
        self,
        problem: Problem,
        x0: Tensor,
        *,
        state: State | None = None,
        callback: loop.Callback | None = None,
    ) -> Solution:
        """Solve `problem` from `x0`, or go on from `state`.

        `callback` is called after each iteration, and stops the run by returning True.
        Gradients of the answer are those of the exact solution, by implicit differentiation.
        """
        x = checked_start(problem, x0).detach()
        with torch.autocast(x.device.type, enabled=False):
            prepared = problem.prepare(x)
            if spaces := Spaces.of(prepared, x):
                real = spaces.real_problem(problem, {})
                callback = callback and spaces.converting(callback)
                solution = self.forward(real, spaces.real_start(x), state=state, callback=callback)
                return in_dtype_of(x0, spaces.solution(solution))

            with torch.no_grad():
                is_automatic = self.tau is None and self.sigma is None and readable(x)
                scales = allowed_scales(problem.cast_like(x), x) if is_automatic else None
            if scales is None:
                return in_dtype_of(x0, self._solve(problem, prepared, x, state, callback))

            if state is not None:
                self.start(prepared, x, state)  # Checks its shapes.
                inverse = map_tensors(torch.reciprocal, scales)
                state = converted_state(map_tensors(lambda t: t.to(x.device), state), inverse)
            problem, x = rescaled(problem.cast_like(x), scales), x / scales.columns
            callback = callback and converting(callback, scales)
            solution = self._solve(problem, problem.prepare(x), x, state, callback)
            return in_dtype_of(x0, converted_solution(solution, scales))

    def _solve(
        self,
        problem: Problem,
        prepared: Problem,
        x: Tensor,
        state: State | None,
        callback: loop.Callback | None,
    ) -> Solution:
        with torch.no_grad():
            point = self._first_iterate(prepared, x, state)
            control = StepControl(self, self, problem, point, state)
            form, norms = self._form(problem, prepared, point), control.norms
            first = 0 if state is None else state.iteration
            starts = [copied(point)]  # The loop overwrites its start, and may free it.
            del point
            solution = loop.run(problem.cast_like(x), form, starts.pop(), first, control, callback)
        if not torch.is_grad_enabled():
            return solution
        return implicit.attach_gradient(self.step, self, prepared, norms, solution)

    def _first_iterate(self, problem: Problem, x: Tensor, state: State | None) -> Iterate:
        point = self.start(problem, x, state)
        if state is None and self.tau is None and self.sigma is None:
            # The paper's start jolts DR1 by σᵢLᵢx₀/2, which throws a good x₀ away.
            return point._replace(extra=map_tensors(torch.zeros_like, point.extra))
        return point

    def _form(self, problem: Problem, prepared: Problem, point: Iterate) -> TensorForm:
        wants_engine = self.fused is None or self.fused
        if wants_engine and (native := native_form(self, problem, prepared, point)):
            return native
        return (CompiledForm if self.fused and readable(point.x) else TensorForm)(self, prepared)

    def extra_repr(self) -> str:
        steps = [None if step is None else step.tolist() for step in (self.tau, self.sigma)]
        return f"tau={steps[0]}, sigma={steps[1]}, tol={self.tol}, max_iter={self.max_iter}"


def checked_start(problem: Problem, x0: Tensor) -> Tensor:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    check_data("x0", x0, allow_complex=True)
    if x0.ndim < 2:
        raise ValueError(
            f"x0 has shape {tuple(x0.shape)}, but needs the batch in dimension 0; use x0[None]"
        )
    return at_least_single(x0).contiguous()


def in_dtype_of(x0: Tensor, solution: Solution) -> Solution:
    x, v, layers = map_tensors(
        lambda t: in_precision_of(x0, t), (solution.x, solution.v, solution.layers)
    )
    return solution._replace(x=x, v=v, layers=layers)
