"""Step control: checking the steps that are given, and choosing and adapting the others.

On problems like linear programmes the iterates circle the solution, and their mean lies far nearer
to it than any of them. So whenever the steps change, the run may restart from that mean.
"""

import functools

import torch
from torch import Tensor

from torchdr.core.checks import readable
from torchdr.problem import Problem
from torchdr.solvers import balance, residual
from torchdr.solvers.forms import TensorForm
from torchdr.solvers.method import Method
from torchdr.solvers.steps import coefficients, load, relaxation_at, usable_norms
from torchdr.solvers.types import (
    Answer,
    Coefficients,
    Iterate,
    Options,
    State,
    Steps,
    Stretch,
    copied,
    map_tensors,
    merged,
)

# The theorems hold for fixed steps, so steps change at finitely many iterations.
_TIMES = {10, 20, 30, 40, 60, 80, 100, 140} | {t << k for t in (200, 300) for k in range(7)}
_LAST_TIME = max(_TIMES)
# Only slow circles matter, and a few iterates trace those as well as all.
_MEAN_STRIDE = 5


class StepControl:
    """The steps of one solve, in float64, as τ (B,) and σ (B, terms). Given steps never change."""

    def __init__(
        self,
        method: Method,
        options: Options,
        problem: Problem,
        point: Iterate,
        earlier: State | None,
    ) -> None:
        x, bound = point.x, method.bound_for(problem)
        batch, terms = len(x), len(problem.terms)
        self.options, self.product = options, method.automatic_fill * bound
        self.norms = usable_norms(problem, x).expand(batch, terms)
        self.tau = _expanded("tau", options.tau, (batch,), x)
        self.sigma = sigma = _expanded("sigma", options.sigma, (batch, terms), x)
        self.adapts = sigma is None and terms > (0 if self.tau is None else 1)
        is_inexact = any(getattr(part, "iterative", False) for part in problem.modules())
        self.is_scheduled = is_inexact or not isinstance(options.relaxation, float)
        self.relaxation = x.new_full((), relaxation_at(options.relaxation, 0))
        if self.tau is not None and sigma is not None and readable(x):
            product = float((self.tau * load(sigma, self.norms)).max())
            if not product < bound:
                raise ValueError(
                    f"{type(method).__name__} needs τ·Σσᵢ‖Lᵢ‖² < {bound:g}, but these steps give "
                    f"{product:.6g}; make them smaller, or leave them out to have them chosen"
                )
        self.stretch = Stretch((x, *point.v))
        if earlier is not None:
            self.stretch = map_tensors(lambda t: t.detach().to(x), earlier.stretch)
            self.stretch = self.stretch._replace(mean=copied(self.stretch.mean))
        if sigma is None and earlier is not None:
            sigma = earlier.steps.sigma.detach().to(self.norms).expand_as(self.norms)
        elif sigma is None:
            sigma = balance.first_sigma(problem, point, self.norms, self.product)
        self._set(sigma, point)

    def coefficients(self, iteration: int) -> Coefficients:
        if not self.is_scheduled:
            return self.c
        return self.c._replace(
            relaxation=self.c.tau.new_full((), relaxation_at(self.options.relaxation, iteration)),
            tolerance=self.c.tau.new_full((), self.options.inner_tol(iteration)),
        )

    def next_pause(self, done: int) -> float:
        """After how many iterations in all it must next see the iterate."""
        if self.is_scheduled or self.adapts_at(done + 1):
            return done + 1
        return done + _MEAN_STRIDE - (done + 1) % _MEAN_STRIDE if self._tracks(done) else torch.inf

    def adapts_at(self, done: int) -> bool:
        return self.adapts and done in _TIMES

    def track(self, point: Iterate, done: int) -> None:
        """Add the iterate to the mean of this stretch. The last is the one before a change."""
        if self._tracks(done) and (done + 1) % _MEAN_STRIDE == 0:
            new, (anchor, mean, count) = point._replace(warm=(), extra=()), self.stretch
            if mean is not None:
                map_tensors(lambda old, new: old.lerp_(new, 1 / (count + 1)), mean, new)
            self.stretch = Stretch(anchor, mean or copied(new), count + 1)

    def adapting_step(
        self, form: TensorForm, point: Iterate, c: Coefficients
    ) -> tuple[Iterate, Answer]:
        """Take a step, and rebalance. A sample restarts if a step from its mean is the better."""
        resume = functools.partial(form.method.resume, form.problem)
        mean = (self.stretch.mean or copied(point))._replace(warm=point.warm, extra=())
        self.stretch = Stretch(self.stretch.anchor)
        answer = form.step(resume(mean), c)[1]
        restart, restart_error = answer.as_iterate(), self._error(form, answer)
        del mean, answer  # Only one answer at a time fits beside a large problem.

        point, answer = form.step(point, c)
        wins = restart_error < self._error(form, answer)
        position = merged(wins, (restart.x, *restart.v), (answer.x, *answer.v))
        moves = balance.distances(position, self.stretch.anchor)
        self.stretch = Stretch(position)
        self._set(balance.next_sigma(self.steps.sigma, moves, self.norms, self.product), point)
        if not readable(wins) or wins.any():
            point = merged(wins, resume(copied(restart)), point)
        return point, answer

    def _error(self, form: TensorForm, answer: Answer) -> Tensor:
        return residual.measure(form.problem, answer.x, form.norms_of(answer), self.norms).residual

    def _tracks(self, done: int) -> bool:
        return self.adapts and done < _LAST_TIME

    def _set(self, sigma: Tensor, point: Iterate) -> None:
        """Take these σ, with τ or their common factor chosen to fill the condition."""
        tau, total = self.tau, load(sigma, self.norms)
        if tau is None:
            tau = torch.where(total > 0, self.product / total, 1)
        elif self.sigma is None:
            sigma = sigma * (self.product / (tau * total)).unsqueeze(-1)
        self.steps = Steps(tau, sigma, self.relaxation)
        self.c = coefficients(self.steps, self.norms, point, 0.0)


def _expanded(name: str, given: Tensor | None, shape: tuple[int, ...], x: Tensor) -> Tensor | None:
    if given is None:
        return None
    if given.shape not in ((), shape[-1:], shape):
        what = f"{shape[-1]} terms" if name == "sigma" else f"a batch of {shape[0]}"
        raise ValueError(f"{name} has shape {tuple(given.shape)}, which does not fit {what}")
    return given.to(x.device, torch.float64).expand(shape)
