"""The value of an infimal convolution, which is itself a small minimisation."""

import torch
from torch import Tensor

from torchdr.core.batch import norm, per_sample, ratio
from torchdr.functions.base import Function, Indicator
from torchdr.functions.losses import SquaredL2
from torchdr.functions.norms import L2Norm

_ROUNDS = 100
_STEPS_PER_ROUND = 20


def best_split(g: Function, ell: Function, u: Tensor) -> tuple[Tensor, Tensor]:
    """The a and b with a + b = u that minimise g(a) + ell(b)."""
    if (b := _second_part(g, ell, u)) is not None:
        return u - b, b
    if (a := _second_part(ell, g, u)) is not None:
        return a, u - a
    with torch.no_grad():
        a, b = _alternate(g, ell, u)
    # By the envelope theorem, the gradient needs no derivative of the split.
    change = u - u.detach()
    return (a, b + change) if isinstance(g, Indicator) else (a + change, b)


def _second_part(g: Function, ell: Function, u: Tensor) -> Tensor | None:
    """The closed forms: a distance to a set, and a Moreau envelope."""
    if isinstance(g, L2Norm) and isinstance(ell, Indicator):
        return ell.project(u)
    if isinstance(g, SquaredL2) and all(size == 1 for size in g.weight.shape[1:]):
        return ell.prox(u, 1 / g.weight_for(u).clamp_min(1e-30))
    return None


def _alternate(g: Function, ell: Function, u: Tensor) -> tuple[Tensor, Tensor]:
    """ADMM on the constraint a + b = u, with the step set by the multiplier's size."""
    a, b, multiplier = (torch.zeros_like(u) for _ in range(3))
    step, size = torch.ones_like(norm(u)), norm(u)
    for _ in range(_ROUNDS):
        t = per_sample(step, u)
        for _ in range(_STEPS_PER_ROUND):
            a = g.prox(u - b + t * multiplier, t)
            previous, b = b, ell.prox(u - a + t * multiplier, t)
            multiplier = multiplier + (u - a - b) / t
        size = size.maximum(norm(b))
        error = norm(u - a - b) + norm(b - previous)
        balanced = ratio(size, norm(multiplier))
        balanced = torch.where(balanced > 0, balanced, step).clamp(step / 100, step * 100)
        if ((error <= 100 * torch.finfo(u.dtype).eps * size) & (balanced < 2 * step)).all():
            break
        step = (step * balanced).sqrt()
    # A mismatch stays where it is between two sets, so that an infeasible u has infinite value.
    return (a, u - a) if isinstance(g, Indicator) else (u - b, b)
