"""Reporting: each sample's result as it was when that sample finished, and the warnings."""

import warnings

import torch
from torch import Tensor

from torchdr.core.checks import readable
from torchdr.solvers.types import (
    Answer,
    ConvergenceWarning,
    Options,
    Progress,
    Solution,
    State,
    Status,
    Stretch,
    Verdict,
    copied,
    merged,
)


class Report:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.kept: tuple[Solution, Tensor] | None = None
        self.finished = 0

    def progress(self, iteration: int, answer: Answer) -> Progress:
        x, v = answer.x, answer.v
        if self.kept is not None:
            old = self.kept[0]
            x, v = merged(old.status == Status.MAX_ITER, (x, v), (old.x, old.v))
        return Progress(iteration, x, v)

    def record(self, answer: Answer, verdict: Verdict, state: State, count: int) -> Solution | None:
        """Keep the results of the samples that just finished. Once all have, return them."""
        status, error, lacks_gap = verdict
        # The mean is left out while samples are merged, since it may have been None before.
        bare = state._replace(stretch=Stretch(state.stretch.anchor))
        converged, iterations = status == Status.CONVERGED, torch.full_like(status, count)
        solution = Solution(answer.x, answer.v, converged, iterations, error, status, bare)
        result = (solution, lacks_gap)
        if self.kept is not None:
            result = merged(self.kept[0].status == Status.MAX_ITER, result, self.kept)
        finished = int((result[0].status != Status.MAX_ITER).sum()) if readable(status) else 0
        if finished == len(status) or count == self.options.max_iter:
            if readable(status):
                self._warn(*result)
            return result[0]._replace(state=result[0].state._replace(stretch=state.stretch))
        if finished > self.finished:  # Later steps overwrite the iterate.
            self.kept, self.finished = result if self.kept else copied(result), finished
        return None

    def _warn(self, solution: Solution, lacks_gap: Tensor) -> None:
        tol, slow = self.options.tol, solution.status == Status.MAX_ITER
        _warn_of(
            solution.status == Status.NON_FINITE,
            "{} became NaN or infinite; check the proxes and the operators' norms",
        )
        _warn_of(
            slow & (tol > 0),
            f"{{}} did not converge in {self.options.max_iter} iterations (residual "
            f"{float(solution.residual.where(slow, 0).max()):.1e}, tol {tol:g}); raise "
            "max_iter or tol, or check that the problem is feasible and bounded",
        )
        _warn_of(
            lacks_gap, "the duality gap is not finite for {}, so the residual was used instead"
        )


def _warn_of(samples: Tensor, message: str) -> None:
    if count := int(samples.sum()):
        text = message.format(f"{count} of {len(samples)} samples")
        warnings.warn(text, ConvergenceWarning, stacklevel=8)
