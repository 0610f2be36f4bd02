"""Stopping: when to look at the answer, and what counts as finished."""

import torch
from torch import Tensor

from torchdr.core.checks import readable
from torchdr.problem import Problem
from torchdr.solvers import residual
from torchdr.solvers.types import Answer, Options, Status, Verdict


class Stopping:
    """The tests of one call, whose iterations are counted from 1."""

    def __init__(self, options: Options, problem: Problem, gains: Tensor) -> None:
        self.options, self.problem, self.gains = options, problem, gains
        self.peaks: Tensor | None = None

    def next_check(self, count: int) -> int:
        """Checks read back from the device and cost a few steps, so they thin out."""
        stride = 100 if self.options.tol == 0 or count >= 600 else 20 if count >= 200 else 10
        return min(count + stride - count % stride, self.options.max_iter)

    def checks_at(self, count: int, x: Tensor) -> bool:
        """Without a tolerance, only the end and an x that is not finite need a check."""
        if count != self.next_check(count - 1):
            return False
        is_last = count == self.options.max_iter
        return is_last or self.options.tol > 0 or (readable(x) and not x.sum().isfinite())

    def judge(self, answer: Answer, norms: Tensor, otherwise: Status) -> Verdict:
        problem, tol = self.problem, self.options.tol
        measured = residual.measure(problem, answer.x, norms, self.gains, self.peaks)
        error, self.peaks = measured.residual, measured.peaks
        if tol > 0 and readable(error) and (near := error <= tol).any():
            error = torch.where(near, residual.tightened(problem, answer, measured), error)
        lacks_gap = torch.zeros_like(error, dtype=torch.bool)
        if self.options.stop == "gap":
            gap = residual.relative_gap(problem, answer)
            lacks_gap = gap.isinf()
            error = torch.where(lacks_gap | error.isnan(), error, gap)
        status = torch.where((error <= tol) & (tol > 0), int(Status.CONVERGED), int(otherwise))
        return Verdict(status.masked_fill(error.isnan(), int(Status.NON_FINITE)), error, lacks_gap)
