"""Step control: checking the steps that are given, and choosing and adapting the others.

On problems like linear programmes the iterates circle the solution, and their mean lies far nearer
to it than any of them. So whenever the steps change, the run may restart from that mean.
"""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchdr.core.batch import precise, ratio
from torchdr.core.checks import readable
from torchdr.core.trees import copied, map_tensors, merged, taken
from torchdr.problem import Problem
from torchdr.solvers.control import balance, residual
from torchdr.solvers.control.diagnosis import merit
from torchdr.solvers.control.steps import (
    StepPlan,
    coefficients,
    is_scheduled,
    load,
    relaxation_at,
    scheduled,
)
from torchdr.solvers.forms.tensor import TensorForm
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
_FEW_LOGS = 2
_RETREAT = 3
_CREEPING, _STALLED = 0.3, 0.8
_FINE = 5e-5
_RESTART_GAIN = 0.7
_ROUNDING_SHARE = 0.25


class StepControl:
    """The steps of one solve, in float64, as τ (B,) and σ (B, terms). Given steps never change."""

    def __init__(
        self,
        options: Options,
        plan: StepPlan,
        problem: Problem,
        norms: Tensor,
        point: Iterate,
        earlier: State | None,
    ) -> None:
        x, sigma = point.x, plan.sigma
        self.options, self.plan, self.norms = options, plan, norms
        self.adapts = sigma is None and len(point.v) > (0 if plan.tau is None else 1)
        self.is_scheduled = is_scheduled(options, problem)
        self.relaxation = x.new_full((), relaxation_at(options.relaxation, 0))
        anchor = Anchor((x, *point.v)) if earlier is None else earlier.anchor
        self.anchor = copied(map_tensors(lambda t: t.detach().to(x), anchor))
        if sigma is None and earlier is not None:
            sigma = earlier.steps.sigma.detach().to(norms).expand_as(norms)
        elif sigma is None:
            sigma = balance.first_sigma(problem, point, norms, plan.product)
        log_range = torch.full_like(sigma, math.log(_MOST_ADAPTATION))
        limits = Limits(sigma, log_range, sigma.new_ones(len(x)), sigma.new_zeros(len(x)))
        if earlier is not None and earlier.limits is not None and self.adapts:
            limits = map_tensors(lambda t: t.to(norms), earlier.limits)
        self.limits = copied(limits)
        self._set(sigma, point)

    def coefficients(self, iteration: int) -> Coefficients:
        return scheduled(self.c, self.options, iteration) if self.is_scheduled else self.c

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
            new, (anchor, mean, count) = point._replace(warm=(), extra=()), self.anchor
            if mean is not None:
                map_tensors(lambda old, new: old.lerp_(new, 1 / (count + 1)), mean, new)
            self.anchor = Anchor(anchor, mean or copied(new), count + 1)

    def adapting_step(
        self, form: TensorForm, point: Iterate, c: Coefficients
    ) -> tuple[Iterate, Answer]:
        """Take a step, and rebalance. A sample restarts if a step from its mean is the better."""
        resume = functools.partial(form.method.resume, form.problem)
        mean = (self.anchor.mean or copied(point))._replace(warm=point.warm, extra=())
        self.anchor = Anchor(self.anchor.position)
        answer = form.step(resume(mean), c)[1]
        restart, restart_error = answer.as_iterate(), self._measure(form, answer).residual
        del mean, answer  # Only one answer at a time fits beside a large problem.

        point, answer = form.step(point, c)
        measured = self._measure(form, answer)
        error = measured.residual
        wins, error = restart_error < _RESTART_GAIN * error, restart_error.minimum(error)
        restart = merged(wins, restart, answer.as_iterate())
        anchor = self.anchor.position
        moves = balance.distances((restart.x, *restart.v), anchor)
        sigma = balance.next_sigma(self.steps.sigma, moves, self.norms, self.plan.product)
        sigma = self._resolvable(sigma, measured, error)

        first, log_range, earlier_error, _ = self.limits
        adaptation = (sigma / first).log()
        if (lost := self._has_lost_progress(form.problem, restart, error)) is not None:
            restart = merged(lost, restart._replace(x=anchor[0], v=anchor[1:]), restart)
            retreat = softshrink((self.steps.sigma / first).log(), _RETREAT)
            adaptation, log_range = merged(lost, (retreat, retreat.abs()), (adaptation, log_range))
            wins = wins | lost
        creeps = ~wins & (error > _CREEPING * earlier_error) & (error > _FINE)
        self.limits = Limits(first, log_range, precise(error), precise(creeps))
        self.anchor = Anchor((restart.x, *restart.v))
        self._set(first * adaptation.clamp(-log_range, log_range).exp(), point)
        if not readable(wins) or wins.any():
            # In place, since a large problem has no room for another iterate.
            new = merged(wins, resume(restart), point)
            map_tensors(Tensor.copy_, point._replace(warm=()), new._replace(warm=()))
            point = point._replace(warm=new.warm)
        return point, answer

    def _resolvable(self, sigma: Tensor, measured: residual.Measurement, error: Tensor) -> Tensor:
        """σ, lowered until τ is long enough for the dtype to resolve the error that is left.

        A step moves x by τ times that error, and x is rounded. With a shorter τ, x stalls.
        """
        eps, (force, length) = torch.finfo(error.dtype).eps, measured.sizes.unbind(1)
        least_tau = ratio(eps * length, (_ROUNDING_SHARE * error).clamp_min(eps) * force)
        most_load = self.plan.product / least_tau
        return sigma * (most_load / load(sigma, self.norms)).nan_to_num(1, 1).clamp_max(1)[:, None]

    def _has_lost_progress(self, problem: Problem, point: Iterate, error: Tensor) -> Tensor | None:
        """Where adapted steps have doubled the objective in this stretch, and gained nothing."""
        has_adapted = (self.steps.sigma / self.limits.first_sigma).log().abs().amax(1) > _FEW_LOGS
        suspect = has_adapted & (error > _STALLED * self.limits.residual)
        if not (readable(suspect) and suspect.any()):
            return None
        before, now = (merit(problem, x, point.v) for x in (self.anchor.position[0], point.x))
        return suspect & (now > before + before.abs())

    def keep(self, samples: Tensor, point: Iterate) -> None:
        """Go on with these samples only."""
        for name in ("norms", "plan", "steps", "anchor", "limits"):
            setattr(self, name, taken(samples, getattr(self, name)))
        self.c = coefficients(self.steps, self.norms, point, 0.0)

    def _measure(self, form: TensorForm, answer: Answer) -> residual.Measurement:
        return residual.measure(form.problem, answer.x, form.norms_of(answer), self.norms)

    def _tracks(self, done: int) -> bool:
        return self.adapts and done < _LAST_TIME

    def _set(self, sigma: Tensor, point: Iterate) -> None:
        tau, sigma = copied(self.plan.completed(sigma, self.norms, self.limits.is_slow))
        self.steps = Steps(tau, sigma, self.relaxation)
        self.c = coefficients(self.steps, self.norms, point, 0.0)
