"""Least squares for any operator, by conjugate gradients, in units that suit a network."""

import math

import torch
from torch import Tensor

from torchdr.core.batch import dot, in_precision_of, in_units_of_peak, norm, per_sample, ratio
from torchdr.core.linalg import conjugate_gradient
from torchdr.functions import MonotoneOperator
from torchdr.operators import Gradient, LinearOperator
from torchdr.operators.backward import Map


def root_mean_square(x: Tensor) -> Tensor:
    """That of each sample, shaped to broadcast against x. It is never 0."""
    floor = torch.finfo(x.dtype).tiny ** 0.5
    return per_sample(norm(x) / math.sqrt(x[0].numel()), x).clamp_min(floor)


def unit_of(x: Tensor) -> Tensor:
    """`root_mean_square`, or 1 for a blank sample."""
    size = root_mean_square(x)
    return size.masked_fill(size <= torch.finfo(x.dtype).tiny ** 0.5, 1)


class NormalEquations:
    """A*Ax = A*y, as gram(x) = target. A*A is divided by its `gain`, and x is in its `unit`.

    With `by_bound` the gain is the square of A's norm bound. Otherwise it is A*A's Rayleigh
    quotient at A*y, which takes one call and is the same however loose the bound is.
    """

    def __init__(
        self, operator: LinearOperator, back_projection: Tensor, *, by_bound: bool = False
    ) -> None:
        x = back_projection
        self.operator = operator.cast_like(x).prepare(x)
        if by_bound:
            gain = in_precision_of(x, operator.norm_bound_for(x)).square()
        else:
            direction = in_units_of_peak(x)[0]
            gain = ratio(dot(direction, self.operator.gram(direction)), dot(direction, direction))
        self.gain = per_sample(torch.where(gain > 0, gain, 1), x)
        self.unit = unit_of(x / self.gain)
        self.target = x / self.gain / self.unit

    def gram(self, x: Tensor) -> Tensor:
        return self.operator.gram(x) / self.gain

    def smooth_fit(
        self,
        target: Tensor,
        smoothing: Tensor | float,
        start: Tensor,
        steps: int,
        precondition: Map | None = None,
    ) -> Tensor:
        """Steps towards the fit that has the penalty ½ smoothing·‖∇x‖²."""
        gradient = Gradient(target.ndim - 2)
        return _solved(
            lambda x: self.gram(x) + smoothing * gradient.gram(x),
            target,
            start,
            steps,
            precondition,
        )


class Fit:
    """A start, and the normal equations for a change to it, both in units of `size`."""

    def __init__(
        self, equations: NormalEquations, start: Tensor, size: Tensor, x0: Tensor | None = None
    ) -> None:
        """`x0`, in the units of the data, takes the place of `start`."""
        start = start if x0 is None else x0 / equations.unit
        self.gram, self.unit, self.start = equations.gram, equations.unit * size, start / size
        self.target = (equations.target - self.gram(start)) / size


class DataStep(MonotoneOperator):
    """The prox of ½ weight·‖Ax − y‖². It starts from the move that the last layer's made."""

    iterative = True

    def __init__(self, fit: Fit, weight: Tensor, steps: int) -> None:
        super().__init__()
        self.fit, self.weight, self.steps = fit, weight, steps

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        fit, strength, start = self.fit, step * self.weight, x if warm is None else x + warm
        p = _solved(
            lambda p: p + strength * fit.gram(p), x + strength * fit.target, start, self.steps
        )
        return p, p - x


def _solved(
    system: Map, rhs: Tensor, start: Tensor, steps: int, precondition: Map | None = None
) -> Tensor:
    # Steps taken at the level of rounding would spoil the gradients.
    enough = 10 * torch.finfo(rhs.dtype).eps * norm(rhs.detach())
    return conjugate_gradient(
        system, rhs, start, steps, enough, ends_early=False, precondition=precondition
    )
