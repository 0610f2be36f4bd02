"""A function in other units for each element, which is what equilibration makes of it.

Its prox is the function's own with a step for each element. Sums over elements take such steps as
they are. Balls, the simplex and half-spaces have one multiplier to find, and so have their norms.
"""

from torch import Tensor

from torchdr.core.batch import Scalar, at_least, dot, flat, per_sample
from torchdr.core.component import is_builtin
from torchdr.functions._projections import onto_l1_ball, onto_l2_ball_in_metric, onto_simplex
from torchdr.functions.base import Function, Indicator, MonotoneOperator, Scaled
from torchdr.functions.calculus import Conjugate, Saturated, Translated
from torchdr.functions.indicators import Ball, Box, HalfSpace, L1Ball, Point, Simplex
from torchdr.functions.least_squares import LeastSquares
from torchdr.functions.losses import ElasticNet, Hinge, Huber, KullbackLeibler, SquaredL2, Zero
from torchdr.functions.norms import L1, L2Norm, LInf

_SUMS = (Zero, L1, SquaredL2, Huber, ElasticNet, Hinge, KullbackLeibler, Box, Point, LeastSquares)
_SETS = (Ball, L1Ball, Simplex, HalfSpace)
_NORMS = (L2Norm, LInf)


def can_rescale(function: MonotoneOperator) -> bool:
    parts = list(function.modules())
    is_sum = all(
        isinstance(each, (*_SUMS, Scaled, Translated, Conjugate, Saturated)) for each in parts
    )
    is_whole = isinstance(function, _SETS + _NORMS) and getattr(function, "dim", None) is None
    return all(map(is_builtin, parts)) and (is_sum or is_whole)


def rescaled_function(function: MonotoneOperator, factors: Tensor) -> MonotoneOperator:
    """x ↦ function(factors ⊙ x)."""
    if factors.eq(1).all():
        return function
    assert isinstance(function, Function)
    match function:  # These stay what they are, so the backends still know them.
        case L1():
            return function._replace(weight=function.weight_for(factors) * factors)
        case SquaredL2():
            return function._replace(weight=function.weight_for(factors) * factors.square())
        case Box():
            return function._replace(lower=function.lower / factors, upper=function.upper / factors)
    return (_RescaledSet if isinstance(function, Indicator) else Rescaled)(function, factors)


class Rescaled(Function):
    factors: Tensor

    def __init__(self, function: Function, factors: Tensor) -> None:
        super().__init__()
        self.function = function
        self.store("factors", factors)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x * self.factors)

    def conjugate(self, y: Tensor) -> Tensor:
        return self.function.conjugate(y / self.factors)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        h, x, steps = self.function, x * self.factors, per_sample(step, x) * self.factors.square()
        if isinstance(h, _NORMS):
            return (x - steps * _projected(h, x / steps, 1 / steps)) / self.factors
        return (
            _projected(h, x, steps) if isinstance(h, _SETS) else h.prox(x, steps)
        ) / self.factors

    def prox_conjugate(self, x: Tensor, step: Scalar) -> Tensor:
        h, x, steps = self.function, x / self.factors, per_sample(step, x) / self.factors.square()
        if isinstance(h, _SETS):
            scaled = x / steps  # A point inside must give exactly 0.
            return steps * (scaled - _projected(h, scaled, 1 / steps)) * self.factors
        result = _projected(h, x, steps) if isinstance(h, _NORMS) else h.prox_conjugate(x, steps)
        return result * self.factors


class _RescaledSet(Rescaled, Indicator):
    def project(self, x: Tensor) -> Tensor:
        return self.prox(x, 1.0)


def _projected(h: Function, x: Tensor, steps: Tensor) -> Tensor:
    """The p that minimises Σ(p − x)²/steps in a set, or in a norm's dual ball."""
    steps = steps / per_sample(flat(steps).amax(1), steps)
    onto_ball = onto_l2_ball_in_metric if isinstance(h, Ball | L2Norm) else onto_l1_ball
    match h:
        case L2Norm() | LInf():
            return onto_ball(x, h.weight_for(x), steps)
        case Ball() | L1Ball():
            centre, radius = h.geometry(x)
            return centre + onto_ball(x - centre, radius, steps)
        case HalfSpace():
            normal, bound = h.geometry(x)
            excess = (dot(normal, x) - bound).clamp_min(0) / dot(steps * normal, normal)
            return x - per_sample(excess, x) * steps * normal
    assert isinstance(h, Simplex)
    return onto_simplex(x, at_least(0, h.total, x), steps)
