"""The one loop that runs every solver."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdr._batch import choose
from torchdr._checks import readable
from torchdr.problem import Problem
from torchdr.solvers import balance, residual, restarts
from torchdr.solvers.stepper import Stepper
from torchdr.solvers.steps import StepRule, coefficients, relaxation_at
from torchdr.solvers.types import (
    Answer,
    Coefficients,
    ConvergenceWarning,
    Point,
    Progress,
    Solution,
    State,
    Status,
    Stretch,
    map_tensors,
    tensors_of,
)

if TYPE_CHECKING:
    from torchdr.solvers.base import Solver

_STEPS_BETWEEN_FLUSHES = 25


def run(
    solver: "Solver",
    problem: Problem,
    rule: StepRule,
    state: State,
    callback: Callable[[Progress], bool | None] | None,
) -> Solution:
    stepper = Stepper(solver.step, problem, state.point.x, solver.fused, solver.max_iter)
    ledger = _Ledger(solver, problem, rule)
    point, steps, first, stretch = state
    c = coefficients(steps, rule.norms, point, 0.0)
    scheduled = not isinstance(solver.relaxation, float)
    for count in range(1, solver.max_iter + 1):
        done, last = first + count, count == solver.max_iter
        if scheduled or stepper.inexact:
            c = _scheduled(solver, c, done - 1)
        adapt = rule.adapts and balance.is_due(done)
        check = last or _check_is_due(count, solver.tol, point.x)
        if callback is not None:
            point, answer = stepper.answer(point, c)
        elif check or adapt:  # Too rare to repay compiling a second variant.
            if last:
                stepper.release()
            point, answer = solver.step(problem, point, c)
        else:
            point = stepper.advance(point, c)
        if done % _STEPS_BETWEEN_FLUSHES == 0:
            point = _flushed(point)
        if rule.adapts and balance.is_ahead(done):
            stretch = restarts.tracked(stretch, point, done)
        if adapt:
            latest = (point, answer)
            point, answer = restarts.better_of(solver, problem, latest, stretch, c, rule.norms)
            _, steps, _, stretch = rule.adapted(State(point, steps, done, stretch), answer)
            c = coefficients(steps, rule.norms, point, 0.0)
        stopped = callback is not None and bool(callback(ledger.progress(done - 1, answer)))
        if check or stopped:
            ending = Status.STOPPED if stopped else Status.MAX_ITER if last else None
            if ledger.record(answer, State(point, steps, done, stretch), count, ending):
                break
    return ledger.close()


def _check_is_due(count: int, tol: float, x: Tensor) -> bool:
    """Checks read back from the device and cost a few steps, so they thin out as a run grows."""
    if tol == 0:
        return count % 100 == 0 and readable(x) and not bool(x.sum().isfinite())
    return count % (10 if count <= 200 else 20 if count <= 600 else 100) == 0


def _flushed(point: Point) -> Point:
    """Relaxed iterates decay towards a zero, and a CPU is very slow on the denormals on the way."""
    least = torch.finfo(point.x.dtype).tiny ** 0.7
    for tensor in tensors_of(point._replace(warm=())):
        torch.hardshrink(tensor, least, out=tensor)
    # A warm start may be a tensor of the user's, so it is not overwritten.
    warm = (
        w.hardshrink(least) if w is not None and w.is_floating_point() else w for w in point.warm
    )
    return point._replace(warm=tuple(warm))


def _scheduled(solver: "Solver", c: Coefficients, index: int) -> Coefficients:
    return c._replace(
        relaxation=c.tau.new_full((), relaxation_at(solver.relaxation, index)),
        tolerance=c.tau.new_full((), solver.inner_tol(index)),
    )


class _Ledger:
    """Keeps each sample's solution as it was when that sample finished."""

    def __init__(self, solver: "Solver", problem: Problem, rule: StepRule) -> None:
        self.solver, self.problem, self.norms = solver, problem, rule.norms
        self.finished = torch.zeros(len(rule.norms), dtype=torch.bool, device=rule.norms.device)
        self.lacks_gap = self.finished
        self.any_finished = False
        self.peaks: Tensor | None = None
        self.solution: Solution
        self.stretch: Stretch

    def progress(self, index: int, answer: Answer) -> Progress:
        if not self.any_finished:
            return Progress(index, answer.x, answer.v)
        kept = (self.solution.x, self.solution.v)
        return Progress(index, *map_tensors(self._keep_finished, (answer.x, answer.v), kept))

    def record(self, answer: Answer, state: State, count: int, ending: Status | None) -> bool:
        """Judge the samples that are still running, and say whether the run is over."""
        measured = residual.measure(self.problem, answer, self.norms, self.peaks)
        error, self.peaks = measured.residual, measured.peaks
        if self.solver.tol > 0 and readable(error) and (near := error <= self.solver.tol).any():
            error = torch.where(near, residual.tightened(self.problem, answer, measured), error)
        if self.solver.stop == "gap":
            gap = residual.relative_gap(self.problem, answer)
            self.lacks_gap = self._keep_finished(gap.isinf(), self.lacks_gap)
            error = torch.where(gap.isinf() | error.isnan(), error, gap)
        converged = (error <= self.solver.tol) & (self.solver.tol > 0)
        iterations = torch.full_like(error, count, dtype=torch.int64)
        status = torch.full_like(iterations, int(ending or Status.MAX_ITER))
        status = status.masked_fill(converged, int(Status.CONVERGED))
        status = status.masked_fill(error.isnan(), int(Status.NON_FINITE))
        # The mean is left out while samples are merged, since it may have been None before.
        self.stretch = state.stretch
        state = state._replace(stretch=Stretch(state.stretch.anchor))
        solution = Solution(answer.x, answer.v, converged, iterations, error, status, state)
        if self.any_finished:
            solution = map_tensors(self._keep_finished, solution, self.solution)
        self.solution = solution
        self.finished = self.finished | converged | error.isnan()
        finished = int(self.finished.sum()) if readable(error) else 0
        self.any_finished = finished > 0
        return ending is not None or finished == len(error)

    def close(self) -> Solution:
        solution, solver = self.solution, self.solver
        solution = solution._replace(state=solution.state._replace(stretch=self.stretch))
        if not readable(solution.status):
            return solution
        if failed := _samples(solution.status == Status.NON_FINITE):
            _warn(f"{failed} became NaN or infinite; check the proxes and the operators' norms")
        unfinished = solution.status == Status.MAX_ITER
        if solver.tol > 0 and (slow := _samples(unfinished)):
            _warn(
                f"{slow} did not converge in {solver.max_iter} iterations (residual "
                f"{float(solution.residual[unfinished].max()):.1e}, tol {solver.tol:g}); raise "
                "max_iter or tol, or check that the problem is feasible and bounded"
            )
        if gapless := _samples(self.lacks_gap):
            _warn(f"the duality gap is not finite for {gapless}, so the residual was used instead")
        return solution

    def _keep_finished(self, new: Tensor, kept: Tensor) -> Tensor:
        return choose(self.finished, kept, new) if new.ndim else new


def _samples(mask: Tensor) -> str:
    count = int(mask.sum())
    return f"{count} of {len(mask)} samples" if count else ""


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=7)
