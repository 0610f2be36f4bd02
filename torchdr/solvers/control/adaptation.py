"""Step control: checking the steps that are given, and choosing and adapting the others.

On problems like linear programmes the iterates circle the solution, and their mean lies far nearer
to it than any of them. So whenever the steps change, the run may restart from that mean.
"""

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
# Before this iteration, restarts save nothing, and their trial steps cost a third of a short solve.
_FIRST_MEAN = 40
# The mean lags behind a run that moves steadily, so a restart must cut the residual to this share.
_RESTART_GAIN = 0.7
# If more than this share of the residual is left since the last change, progress counts as slow.
_SLOW = 0.3
# If more than this share is left, there was no progress.
_STALLED = 0.8
# A σ that is within e² of the first is not to blame for a loss.
_BLAMELESS_LOGS = 2
# After a loss, each σ goes back towards the first by up to e³, and stays so near.
_RETREAT_LOGS = 3
# Rounding may make up this share of the residual. With 1, float32 stalls at the default tolerance.
_ROUNDING_SHARE = 0.25
# The factor by which a σ may move in all. It keeps the steps of an impossible problem finite.
_MOST_ADAPTATION = 1e8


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
        if self._tracks(done):
            return done + _MEAN_STRIDE - (done + 1) % _MEAN_STRIDE
        return min((t for t in _TIMES if t > done and self.adapts), default=math.inf)

    def adapts_at(self, done: int) -> bool:
        return self.adapts and done in _TIMES

    def track(self, point: Iterate, done: int) -> None:
        """Add the iterate to the mean. The last one added is that just before the steps change."""
        if self._tracks(done) and (done + 1) % _MEAN_STRIDE == 0:
            new, (anchor, mean, count) = point._replace(warm=(), extra=()), self.anchor
            if mean is not None:
                map_tensors(lambda old, new: old.lerp_(new, 1 / (count + 1)), mean, new)
            self.anchor = Anchor(anchor, mean or copied(new), count + 1)

    def adapting_step(
        self, form: TensorForm, point: Iterate, c: Coefficients
    ) -> tuple[Iterate, Answer]:
        """Take a step, and rebalance. A sample restarts if a step from its mean is the better."""
        trial = self._step_from_mean(form, point, c)
        point, answer = form.step(point, c)
        measured, position = self._measure(form, answer), answer.as_iterate()
        error, restarts = measured.residual, torch.zeros_like(measured.residual, dtype=torch.bool)
        if trial is not None:
            restarts, error = trial[1] < _RESTART_GAIN * error, trial[1].minimum(error)
            position = merged(restarts, trial[0], position)
        del trial

        moves = balance.distances((position.x, *position.v), self.anchor.position)
        sigma = balance.next_sigma(self.steps.sigma, moves, self.norms, self.plan.product)
        sigma = self._resolvable(sigma, measured, error)
        first, log_range, earlier_error, _ = self.limits
        change = (sigma / first).log()
        if (lost := self._has_lost_progress(form.problem, position, error)) is not None:
            x, *v = self.anchor.position
            position = merged(lost, position._replace(x=x, v=tuple(v)), position)
            retreat = softshrink((self.steps.sigma / first).log(), _RETREAT_LOGS)
            change, log_range = merged(lost, (retreat, retreat.abs()), (change, log_range))
            restarts = restarts | lost
        is_slow = ~restarts & (error > _SLOW * earlier_error)
        self.limits = Limits(first, log_range, precise(error), precise(is_slow))
        self.anchor = Anchor((position.x, *position.v))
        self._set(first * change.clamp(-log_range, log_range).exp(), point)
        if not readable(restarts) or restarts.any():
            # In place, since a large problem has no room for another iterate.
            new = merged(restarts, form.method.resume(form.problem, position), point)
            map_tensors(Tensor.copy_, point._replace(warm=()), new._replace(warm=()))
            point = point._replace(warm=new.warm)
        return point, answer

    def _step_from_mean(
        self, form: TensorForm, point: Iterate, c: Coefficients
    ) -> tuple[Iterate, Tensor] | None:
        """Its answer and residual. It comes first, so that one answer at a time is in memory."""
        mean, self.anchor = self.anchor.mean, Anchor(self.anchor.position)
        if mean is None:
            return None
        mean = form.method.resume(form.problem, mean._replace(warm=point.warm, extra=()))
        answer = form.step(mean, c)[1]
        return answer.as_iterate(), self._measure(form, answer).residual

    def _has_lost_progress(self, problem: Problem, point: Iterate, error: Tensor) -> Tensor | None:
        """Where adapted steps have doubled the objective since they changed, and gained nothing."""
        moved = (self.steps.sigma / self.limits.first_sigma).log().abs().amax(1)
        suspect = (moved > _BLAMELESS_LOGS) & (error > _STALLED * self.limits.residual)
        if not (readable(suspect) and suspect.any()):
            return None
        before, now = (merit(problem, x, point.v) for x in (self.anchor.position[0], point.x))
        return suspect & (now > before + before.abs())

    def _resolvable(self, sigma: Tensor, measured: residual.Measurement, error: Tensor) -> Tensor:
        """σ, lowered until τ is long enough for the dtype to resolve the error that is left.

        A step moves x by τ times that error, and x is rounded. With a shorter τ, x stalls.
        """
        eps, (force, length) = torch.finfo(error.dtype).eps, measured.sizes.unbind(1)
        least_tau = ratio(eps * length, (_ROUNDING_SHARE * error).clamp_min(eps) * force)
        most_load = self.plan.product / least_tau
        return sigma * (most_load / load(sigma, self.norms)).nan_to_num(1, 1).clamp_max(1)[:, None]

    def keep(self, samples: Tensor, point: Iterate) -> None:
        """Go on with these samples only."""
        for name in ("norms", "plan", "steps", "anchor", "limits"):
            setattr(self, name, taken(samples, getattr(self, name)))
        self.c = coefficients(self.steps, self.norms, point, 0.0)

    def _measure(self, form: TensorForm, answer: Answer) -> residual.Measurement:
        return residual.measure(form.problem, answer.x, form.norms_of(answer), self.norms)

    def _tracks(self, done: int) -> bool:
        return self.adapts and _FIRST_MEAN <= done < _LAST_TIME

    def _set(self, sigma: Tensor, point: Iterate) -> None:
        tau, sigma = copied(self.plan.completed(sigma, self.norms, self.limits.is_slow))
        self.steps = Steps(tau, sigma, self.relaxation)
        self.c = coefficients(self.steps, self.norms, point, 0.0)
