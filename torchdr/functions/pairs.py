"""A function of complex numbers, as one of pairs of real numbers in a last dimension of 2."""

from torch import Tensor

from torchdr.core.batch import Scalar, from_pairs, to_pairs
from torchdr.functions.base import Function, Indicator, MonotoneOperator


def on_pairs(part: MonotoneOperator) -> MonotoneOperator:
    if isinstance(part, Indicator):
        return _SetOfPairs(part)
    return _FunctionOfPairs(part) if isinstance(part, Function) else OnPairs(part)


class OnPairs(MonotoneOperator):
    def __init__(self, function: MonotoneOperator) -> None:
        super().__init__()
        self.function, self.iterative = function, function.iterative

    def resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        return to_pairs(self.function.resolvent(from_pairs(x), _own(step)))

    def inverse_resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        return to_pairs(self.function.inverse_resolvent(from_pairs(x), _own(step)))

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        result, warm = self.function.inexact_resolvent(from_pairs(x), step[..., 0], tolerance, warm)
        return to_pairs(result), warm

    def prepare(self, x: Tensor) -> MonotoneOperator:
        return self._replace(function=self.function.prepare(from_pairs(x)))

    def typical_norm(self, x: Tensor) -> Tensor:
        return self.function.typical_norm(from_pairs(x))

    def _argument_of(self, name: str, x: Tensor) -> Tensor:
        return from_pairs(x)


class _FunctionOfPairs(OnPairs, Function):
    function: Function
    prox, prox_conjugate = OnPairs.resolvent, OnPairs.inverse_resolvent

    def forward(self, x: Tensor) -> Tensor:
        value: Tensor = self.function(from_pairs(x))
        return value

    def conjugate(self, y: Tensor) -> Tensor:
        return self.function.conjugate(from_pairs(y))


class _SetOfPairs(_FunctionOfPairs, Indicator):
    function: Indicator

    def project(self, x: Tensor) -> Tensor:
        return to_pairs(self.function.project(from_pairs(x)))

    def extent(self, x: Tensor) -> Tensor:
        return self.function.extent(from_pairs(x))


def _own(step: Scalar) -> Scalar:
    """A step that broadcasts against pairs, as one that does against complex numbers."""
    return step[..., 0] if isinstance(step, Tensor) and step.ndim > 1 else step
