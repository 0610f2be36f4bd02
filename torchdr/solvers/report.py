"""Reporting: each sample's result as it was when that sample finished, and the warnings."""

import torch
from torch import Tensor

from torchdr.core.checks import readable
from torchdr.core.trees import Tree, copied, map_tensors
from torchdr.core.warn import warn
from torchdr.solvers.types import (
    Answer,
    ConvergenceWarning,
    Options,
    Progress,
    Solution,
    State,
    Status,
    Verdict,
)

# Making the batch smaller costs about as much as starting a solve.
_SHARE_WORTH_DROPPING = 0.2


class Report:
    def __init__(self, options: Options, x: Tensor) -> None:
        self.options = options
        self.kept: tuple[Solution, Tensor] | None = None
        # For each sample in the working batch: its place in the user's, and whether it runs on.
        self.places = torch.arange(len(x), device=x.device)
        self.running, self.finished = torch.ones_like(self.places, dtype=torch.bool), 0

    def progress(self, iteration: int, answer: Answer) -> Progress:
        """Copies, so that nothing a callback does to them can reach the solve."""
        if self.kept is None:
            return Progress(iteration, *copied((answer.x, answer.v)))
        seen = copied((self.kept[0].x, self.kept[0].v))
        self._write(seen, (answer.x, answer.v))
        return Progress(iteration, *seen)

    def record(self, answer: Answer, verdict: Verdict, state: State, count: int) -> Solution | None:
        """Keep the results of the samples that just finished. Once all have, return them."""
        status, error, lacks_gap = verdict
        running = self.running & (status == Status.MAX_ITER)
        finished = int((~running).sum()) if readable(status) else 0
        is_over = finished == len(status) or count == self.options.max_iter
        if finished == self.finished and not is_over:
            return None

        if self.kept is not None or not is_over:  # Samples that end apart share no mean.
            state = state._replace(anchor=state.anchor._replace(mean=None, points=0))
        converged, iterations = status == Status.CONVERGED, torch.full_like(status, count)
        result = Solution(answer.x, answer.v, converged, iterations, error, status, state)
        if self.kept is not None:
            self._write(self.kept, (result, lacks_gap))
        else:  # Later steps would overwrite the iterate.
            self.kept = (result, lacks_gap) if is_over else copied((result, lacks_gap))
        self.running, self.finished = running, finished
        if not is_over:
            return None
        if readable(status):
            self._warn(*self.kept)
        return self.kept[0]._replace(state=self.kept[0].state._replace(iteration=state.iteration))

    def drop_finished(self) -> Tensor | None:
        """The indices of the samples that run on, once enough of the others have finished."""
        if self.finished < _SHARE_WORTH_DROPPING * len(self.places):
            return None
        samples = self.running.nonzero().flatten()
        self.places, self.running, self.finished = self.places[samples], self.running[samples], 0
        return samples

    def _write(self, whole: Tree, working: Tree) -> None:
        """Copy the running samples to their places."""
        samples = self.running.nonzero().flatten()
        places = self.places[samples]
        map_tensors(lambda a, b: a.ndim and a.index_copy_(0, places, b[samples]), whole, working)

    def _warn(self, solution: Solution, lacks_gap: Tensor) -> None:
        tol, slow = self.options.tol, solution.status == Status.MAX_ITER
        if ((solution.converged | (slow & (tol == 0))) & ~lacks_gap).all():
            return
        is_near_rounding = tol < 20 * torch.finfo(solution.residual.dtype).eps
        _warn_of(
            solution.status == Status.NON_FINITE,
            "{} became NaN or infinite; check the proxes and the operators' norms",
        )
        _warn_of(
            solution.status == Status.INFEASIBLE,
            "the problem is infeasible for {}: no x meets all its constraints; check their bounds "
            "and offsets, or replace a constraint by a penalty",
        )
        _warn_of(
            solution.status == Status.UNBOUNDED,
            "the problem is unbounded for {}: the objective falls without limit; check the sign "
            "and size of the linear term, or add a constraint or a stronger penalty",
        )
        _warn_of(
            slow & (tol > 0),
            f"{{}} did not converge in {self.options.max_iter} iterations (residual "
            f"{float(solution.residual.where(slow, 0).max()):.1e}, tol {tol:g}); raise "
            "max_iter or tol, or check that the problem is feasible and bounded"
            + "; for so small a tol, use float64"
            * is_near_rounding,
        )
        _warn_of(
            lacks_gap, "the duality gap is not finite for {}, so the residual was used instead"
        )


def _warn_of(samples: Tensor, message: str) -> None:
    if count := int(samples.sum()):
        text = message.format(f"{count} of {len(samples)} samples")
        warn(text, ConvergenceWarning)
