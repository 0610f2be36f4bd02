"""Step control: checking the steps that are given, and choosing and adapting the others."""

import math

import torch
from torch import Tensor

from torchdr.core.batch import precise
from torchdr.core.checks import listed, readable
from torchdr.core.trees import copied, map_tensors, merged, taken
from torchdr.problem import Problem
from torchdr.solvers.control import balance, residual, rules
from torchdr.solvers.control.steps import (
    StepPlan,
    coefficients,
    is_scheduled,
    relaxation_at,
    scheduled,
)
from torchdr.solvers.forms.tensor import Form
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
        self.acts: Tensor | None = None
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

    def adapting_step(self, form: Form, point: Iterate, c: Coefficients) -> tuple[Iterate, Answer]:
        """Take a step, and then apply each of the `rules` in turn."""
        from_mean = self._step_from_mean(form, point, c)
        point, answer = form.step(point, c)
        measured = self._measure(form, answer)
        sigma, anchor, limits = self.steps.sigma, self.anchor.position, self.limits
        now = rules.Draft(answer.as_iterate(), measured.residual, sigma, limits.log_range)
        now, restarts = rules.restart(now, from_mean)
        del from_mean
        now, moves = rules.balance(now, anchor, self.norms, self.plan.product)
        now, rounds = rules.rounding(now, measured.sizes, self.norms, self.plan.product)
        now, returns = rules.rollback(now, form.problem, anchor, sigma, limits)
        jumps = restarts | returns
        is_slow = rules.long_steps(now, limits) & ~jumps
        acts = torch.stack([restarts, moves, rounds, returns, is_slow]).any(1)
        self.acts = acts if self.acts is None else acts | self.acts

        first = limits.first_sigma
        self.limits = Limits(first, now.log_range, precise(now.error), precise(is_slow))
        self.anchor = Anchor((now.position.x, *now.position.v))
        self._set(
            first * (now.sigma / first).log().clamp(-now.log_range, now.log_range).exp(), point
        )
        if not readable(jumps) or jumps.any():
            # In place, since a large problem has no room for another iterate.
            new = merged(jumps, form.method.resume(form.problem, now.position), point)
            map_tensors(Tensor.copy_, point._replace(warm=()), new._replace(warm=()))
            point = point._replace(warm=new.warm)
        return point, answer

    def notes(self) -> list[str]:
        """A line for each rule that has acted on any sample."""
        if self.acts is None or not readable(self.acts):
            return []
        acted = dict(zip(rules.NOTES, listed(self.acts), strict=True))
        acted["long steps"] &= self.plan.spare_product > 0
        return [f"Step rule {name!r}: {rules.NOTES[name]}." for name in acted if acted[name]]

    def keep(self, samples: Tensor, point: Iterate) -> None:
        """Go on with these samples only."""
        for name in ("norms", "plan", "steps", "anchor", "limits"):
            setattr(self, name, taken(samples, getattr(self, name)))
        self.c = coefficients(self.steps, self.norms, point, 0.0)

    def _step_from_mean(
        self, form: Form, point: Iterate, c: Coefficients
    ) -> tuple[Iterate, Tensor] | None:
        """Its answer and residual. It comes first, so that one answer at a time is in memory."""
        mean, self.anchor = self.anchor.mean, Anchor(self.anchor.position)
        if mean is None:
            return None
        mean = form.method.resume(form.problem, mean._replace(warm=point.warm, extra=()))
        answer = form.step(mean, c)[1]
        return answer.as_iterate(), self._measure(form, answer).residual

    def _measure(self, form: Form, answer: Answer) -> residual.Measurement:
        return residual.measure(form.problem, answer.x, form.norms_of(answer), self.norms)

    def _tracks(self, done: int) -> bool:
        return self.adapts and _FIRST_MEAN <= done < _LAST_TIME

    def _set(self, sigma: Tensor, point: Iterate) -> None:
        tau, sigma = copied(self.plan.completed(sigma, self.norms, self.limits.is_slow))
        self.steps = Steps(tau, sigma, self.relaxation)
        self.c = coefficients(self.steps, self.norms, point, 0.0)
