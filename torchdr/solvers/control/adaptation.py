"""Step control: checking the steps that are given, and choosing and adapting the others.

On problems like linear programmes the iterates circle the solution, and their mean lies far nearer
to it than any of them. So whenever the steps change, the run may restart from that mean.
"""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchdr.core.batch import precise
from torchdr.core.checks import readable
from torchdr.core.trees import copied, map_tensors, merged, taken
from torchdr.problem import Problem
from torchdr.solvers.control import balance, residual
from torchdr.solvers.control.diagnosis import merit
from torchdr.solvers.control.steps import coefficients, load, relaxation_at, usable_norms
from torchdr.solvers.forms.tensor import TensorForm
from torchdr.solvers.method import Method
from torchdr.solvers.types import (
    Anchor,
    Answer,
    Coefficients,
    Iterate,
    Limits,
    Options,
    State,
    Steps,
)

# The theorems hold for fixed steps, so steps change at finitely many iterations.
_TIMES = {10, 20, 30, 40, 60, 80, 100, 140} | {t << k for t in (200, 300) for k in range(7)}
_LAST_TIME = max(_TIMES)
# Only slow circles matter, and a few iterates trace those as well as all.
_MEAN_STRIDE = 5
_MOST_ADAPTATION = 1e8
# A σ within e² of the first is not to blame for a bad stretch.
_FEW_LOGS = 2
# After a bad stretch, each σ goes back towards the first by up to e³, and stays so near.
_RETREAT = 3
# The share of the residual that is left after a stretch that is slow, or gains nothing.
_CREEPING, _STALLED = 0.3, 0.8
# Below this residual, the oscillation that larger steps bring is what remains.
_FINE = 5e-5
# The mean lags behind a run that moves steadily, so a restart must gain clearly.
_RESTART_GAIN = 0.7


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
        self.spare_product = method.spare_fill * bound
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
        self.stretch = Anchor((x, *point.v))
        if earlier is not None:
            self.stretch = map_tensors(lambda t: t.detach().to(x), earlier.stretch)
            self.stretch = self.stretch._replace(mean=copied(self.stretch.mean))
        if sigma is None and earlier is not None:
            sigma = earlier.steps.sigma.detach().to(self.norms).expand_as(self.norms)
        elif sigma is None:
            sigma = balance.first_sigma(problem, point, self.norms, self.product)
        reach = torch.full_like(sigma, math.log(_MOST_ADAPTATION))
        self.limits = Limits(sigma, reach, sigma.new_ones(batch), sigma.new_zeros(batch))
        if earlier is not None and earlier.limits is not None and self.adapts:
            self.limits = map_tensors(lambda t: t.to(self.norms), earlier.limits)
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
            self.stretch = Anchor(anchor, mean or copied(new), count + 1)

    def adapting_step(
        self, form: TensorForm, point: Iterate, c: Coefficients
    ) -> tuple[Iterate, Answer]:
        """Take a step, and rebalance. A sample restarts if a step from its mean is the better."""
        resume = functools.partial(form.method.resume, form.problem)
        mean = (self.stretch.mean or copied(point))._replace(warm=point.warm, extra=())
        self.stretch = Anchor(self.stretch.anchor)
        answer = form.step(resume(mean), c)[1]
        restart, restart_error = answer.as_iterate(), self._error(form, answer)
        del mean, answer  # Only one answer at a time fits beside a large problem.

        point, answer = form.step(point, c)
        error = self._error(form, answer)
        wins, error = restart_error < _RESTART_GAIN * error, restart_error.minimum(error)
        restart = merged(wins, restart, answer.as_iterate())
        anchor = self.stretch.anchor
        moves = balance.distances((restart.x, *restart.v), anchor)
        sigma = balance.next_sigma(self.steps.sigma, moves, self.norms, self.product)

        first, reach, earlier_error, _ = self.limits
        adaptation = (sigma / first).log()
        if (lost := self._has_lost_progress(form.problem, restart, error)) is not None:
            restart = merged(lost, restart._replace(x=anchor[0], v=anchor[1:]), restart)
            retreat = softshrink((self.steps.sigma / first).log(), _RETREAT)
            adaptation, reach = merged(lost, (retreat, retreat.abs()), (adaptation, reach))
            wins = wins | lost
        creeps = ~wins & (error > _CREEPING * earlier_error) & (error > _FINE)
        self.limits = Limits(first, reach, precise(error), precise(creeps))
        self.stretch = Anchor((restart.x, *restart.v))
        self._set(first * adaptation.clamp(-reach, reach).exp(), point)
        if not readable(wins) or wins.any():
            # In place, since a large problem has no room for another iterate.
            new = merged(wins, resume(restart), point)
            map_tensors(Tensor.copy_, point._replace(warm=()), new._replace(warm=()))
            point = point._replace(warm=new.warm)
        return point, answer

    def _has_lost_progress(self, problem: Problem, point: Iterate, error: Tensor) -> Tensor | None:
        """Where adapted steps have doubled the objective in this stretch, and gained nothing."""
        has_adapted = (self.steps.sigma / self.limits.first_sigma).log().abs().amax(1) > _FEW_LOGS
        suspect = has_adapted & (error > _STALLED * self.limits.residual)
        if not (readable(suspect) and suspect.any()):
            return None
        before, now = (merit(problem, x, point.v) for x in (self.stretch.anchor[0], point.x))
        return suspect & (now > before + before.abs())

    def keep(self, samples: Tensor, point: Iterate) -> None:
        """Go on with these samples only."""
        for name in ("norms", "tau", "sigma", "steps", "stretch", "limits"):
            setattr(self, name, taken(samples, getattr(self, name)))
        self.c = coefficients(self.steps, self.norms, point, 0.0)

    def _error(self, form: TensorForm, answer: Answer) -> Tensor:
        return residual.measure(form.problem, answer.x, form.norms_of(answer), self.norms).residual

    def _tracks(self, done: int) -> bool:
        return self.adapts and done < _LAST_TIME

    def _set(self, sigma: Tensor, point: Iterate) -> None:
        """Take these σ, with τ or their common factor chosen to fill the condition."""
        tau, total = self.tau, load(sigma, self.norms)
        product = self.product + self.spare_product * self.limits.creeps
        if tau is None:
            tau = torch.where(total > 0, product / total, 1)
        elif self.sigma is None:
            sigma = sigma * (product / (tau * total)).unsqueeze(-1)
        self.steps = Steps(tau, sigma, self.relaxation)
        self.c = coefficients(self.steps, self.norms, point, 0.0)


def _expanded(name: str, given: Tensor | None, shape: tuple[int, ...], x: Tensor) -> Tensor | None:
    if given is None:
        return None
    if given.shape not in ((), shape[-1:], shape):
        what = f"{shape[-1]} terms" if name == "sigma" else f"a batch of {shape[0]}"
        raise ValueError(f"{name} has shape {tuple(given.shape)}, which does not fit {what}")
    return precise(given, x.device).expand(shape)
