"""Any linear function of tensors as an operator."""

from collections.abc import Callable

from torch import Tensor

from torchdr.core.batch import Scalar, precise
from torchdr.core.checks import as_positive, require
from torchdr.operators.base import LinearOperator, Shape


class FromCallable(LinearOperator):
    """A linear `function` of batches, with its adjoint by autograd unless one is given.

    A `norm` is used as it is. Without one, the norm is estimated with a margin of 5%.
    """

    norm: Tensor | None

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        *,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        norm: Scalar | None = None,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}")
        self.function = function
        self.adjoint_function = adjoint
        self.store("norm", None if norm is None else as_positive("norm", norm))

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        if self.adjoint_function is None:
            return super().adjoint(y, shape)
        return self.adjoint_function(y)

    @property
    def _lacks_adjoint(self) -> bool:
        return self.adjoint_function is None

    def norm_bound(self, shape: Shape) -> Tensor:
        return self.norm_bound_for(self._sample_input(shape))

    def norm_bound_for(self, x: Tensor) -> Tensor:
        if self.norm is not None:
            return precise(self.norm)
        require(self(x.new_zeros(x.shape)) == 0, "function is not linear: it maps zero elsewhere")
        return self._estimate_norm(x)
