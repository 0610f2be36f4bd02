"""The rules that adapt automatic steps. Each says on which samples it acted."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchdr.core.batch import ratio
from torchdr.core.checks import readable
from torchdr.core.trees import merged
from torchdr.problem import Problem
from torchdr.solvers.control.balance import distances, next_sigma
from torchdr.solvers.control.diagnosis import merit
from torchdr.solvers.control.steps import load
from torchdr.solvers.types import Iterate, Limits

NOTES = {
    "restart": "the run went on from the mean of its recent iterates",
    "balance": "σ followed how far the variables moved; giving sigma turns all step rules off",
    "rounding": "τ was kept long enough for the dtype to resolve the error",
    "rollback": "the objective doubled, so the run went back to an earlier point and steps",
    "long steps": "progress was slow and steady, so the steps used more of their bound",
}

# The mean lags behind a run that moves steadily, so a restart must cut the residual to this share.
_RESTART_GAIN = 0.7
# Rounding may make up this share of the residual. With 1, float32 stalls at the default tolerance.
_ROUNDING_SHARE = 0.25
# With more than these shares of the residual left since the last change, a run is slow or stalled.
_SLOW, _STALLED = 0.3, 0.8
# In logarithms: how far a σ must be from the first for a rollback, and how far that takes it back.
_MIN_DRIFT_FOR_ROLLBACK, _RETREAT = 2, 3


class Draft(NamedTuple):
    """Where the run is to go on, with that point's residual, and its next σ."""

    position: Iterate
    error: Tensor
    sigma: Tensor
    log_range: Tensor


def restart(now: Draft, from_mean: tuple[Iterate, Tensor] | None) -> tuple[Draft, Tensor]:
    """As on a linear programme, iterates may circle the solution, with their mean far nearer."""
    if from_mean is None:
        return now, torch.zeros_like(now.error, dtype=torch.bool)
    position, error = from_mean
    acts = error < _RESTART_GAIN * now.error
    position = merged(acts, position, now.position)
    return now._replace(position=position, error=error.minimum(now.error)), acts


def balance(
    now: Draft, anchor: tuple[Tensor, ...], norms: Tensor, product: float
) -> tuple[Draft, Tensor]:
    moves = distances((now.position.x, *now.position.v), anchor)
    sigma = next_sigma(now.sigma, moves, norms, product)
    return now._replace(sigma=sigma), (sigma != now.sigma).any(1)


def rounding(now: Draft, sizes: Tensor, norms: Tensor, product: float) -> tuple[Draft, Tensor]:
    """A step moves x by τ times the error, and x is rounded. With too short a τ, x stalls."""
    eps, (force, length) = torch.finfo(now.error.dtype).eps, sizes.unbind(1)
    least_tau = ratio(eps * length, (_ROUNDING_SHARE * now.error).clamp_min(eps) * force)
    factor = (product / least_tau / load(now.sigma, norms)).nan_to_num(1, 1).clamp_max(1)
    return now._replace(sigma=now.sigma * factor[:, None]), factor < 1


def rollback(
    now: Draft, problem: Problem, anchor: tuple[Tensor, ...], last_sigma: Tensor, limits: Limits
) -> tuple[Draft, Tensor]:
    """Undoes adapted steps that have doubled the objective, and narrows their range for good."""
    has_stalled = now.error > _STALLED * limits.residual
    if not (readable(has_stalled) and has_stalled.any()):
        return now, torch.zeros_like(has_stalled)
    drift = (last_sigma / limits.first_sigma).log()
    if not (suspect := has_stalled & (drift.abs().amax(1) > _MIN_DRIFT_FOR_ROLLBACK)).any():
        return now, suspect
    before, after = (merit(problem, x, now.position.v) for x in (anchor[0], now.position.x))
    acts, drift = suspect & (after > before + before.abs()), softshrink(drift, _RETREAT)
    position = now.position._replace(x=anchor[0], v=anchor[1:])
    back = Draft(position, now.error, limits.first_sigma * drift.exp(), drift.abs())
    return merged(acts, back, now), acts


def long_steps(now: Draft, limits: Limits) -> Tensor:
    """Steps near their bound make iterates oscillate, which only a slow run can afford."""
    return now.error > _SLOW * limits.residual
