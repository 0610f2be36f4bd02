"""Stopping: when to look at the answer, and what counts as finished."""

import torch
from torch import Tensor

from torchdr.core.checks import readable
from torchdr.core.trees import taken
from torchdr.problem import Problem
from torchdr.problem.rewriting import Scales
from torchdr.solvers.control import confirmation, diagnosis, residual
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.types import Answer, Options, Status, Verdict


class Stopping:
    """The tests of one call, whose iterations are counted from 1."""

    def __init__(
        self,
        options: Options,
        problem: Problem,
        x: Tensor,
        gains: Tensor,
        scales: Scales | None,
        units: Scales | None,
    ) -> None:
        """Errors are weighed as if every row and column had been equilibrated by the `scales`.

        The `units` are those by which the user's problem has been rescaled already.
        """
        self.options, self.gains, self.units = options, gains, units
        self.peaks: Tensor | None = None
        is_judged = options.tol > 0 and readable(x)
        self.scales = scales if is_judged else None
        self.may_be_infeasible = is_judged and diagnosis.may_be_infeasible(problem)
        self.may_be_unbounded = is_judged and diagnosis.may_be_unbounded(problem)
        self.earlier: tuple[Tensor, ...] = ()

    def keep(self, samples: Tensor) -> None:
        for name in ("gains", "peaks", "scales", "units", "earlier"):
            setattr(self, name, taken(samples, getattr(self, name)))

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

    def judge(self, form: Form, answer: Answer, count: int, otherwise: Status) -> Verdict:
        problem, tol, scales = form.problem, self.options.tol, self.scales
        norms = residual.norms_of(problem, answer, scales) if scales else form.norms_of(answer)
        measured = residual.measure(problem, answer.x, norms, self.gains, self.peaks, scales)
        error, self.peaks = measured.residual, measured.peaks
        if tol > 0 and readable(error) and (near := error <= tol).any():
            tight = confirmation.residual(problem, answer, measured, self.gains, self.units, tol)
            error = torch.where(near, tight, error)
        lacks_gap = torch.zeros_like(error, dtype=torch.bool)
        if self.options.stop == "gap":
            gap = residual.relative_gap(problem, answer)
            lacks_gap = gap.isinf()
            error = torch.where(lacks_gap | error.isnan(), error, gap)
        status = torch.full_like(error, int(otherwise), dtype=torch.int64)
        stride = 100 if count <= 200 else 200 if count <= 1000 else 1000
        if count % stride == 0 and (self.may_be_infeasible or self.may_be_unbounded):
            self._diagnose(problem, answer, status)
        status.masked_fill_((error <= tol) & (tol > 0), Status.CONVERGED)
        return Verdict(status.masked_fill_(error.isnan(), Status.NON_FINITE), error, lacks_gap)

    def _diagnose(self, problem: Problem, answer: Answer, status: Tensor) -> None:
        earlier, self.earlier = self.earlier, (answer.x, *answer.v)
        if not earlier:
            return
        x_move, *v_move = map(torch.sub, self.earlier, earlier)
        if self.may_be_unbounded:
            found = diagnosis.is_unbounded(problem, answer.v, x_move, self.gains)
            status.masked_fill_(found, Status.UNBOUNDED)
        if self.may_be_infeasible:
            found = diagnosis.is_infeasible(problem, answer, v_move, self.gains)
            status.masked_fill_(found, Status.INFEASIBLE)
