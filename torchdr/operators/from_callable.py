"""Any linear function of tensors as an operator."""

from collections.abc import Callable

from torch import Tensor

from torchdr.core.batch import Scalar, precise
from torchdr.core.checks import as_positive, require
from torchdr.operators._guard import guarded
from torchdr.operators.base import LinearOperator, Shape
from torchdr.operators.norms import lanczos_norm


class FromCallable(LinearOperator):
    """Lx = function(x), for any linear function of batches.

    Args:
        function: It must treat each sample by itself.
        adjoint: A function that takes y to L*y. By default autograd supplies it.
        norm: A bound on ‖L‖, which is trusted. By default it is estimated, with a margin of 5%.

    Example:
        >>> shift = op.FromCallable(lambda x: x.roll(1, -1), norm=1)
        >>> shift.adjoint(torch.tensor([[1.0, 2.0, 3.0]]), (1, 3))
        tensor([[2., 3., 1.]])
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

    @guarded
    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return super().adjoint(y, shape) if self._lacks_adjoint else self._given_adjoint(y)

    @guarded
    def _given_adjoint(self, y: Tensor) -> Tensor:
        assert self.adjoint_function is not None
        return self.adjoint_function(y)

    @property
    def _lacks_adjoint(self) -> bool:
        return self.adjoint_function is None

    def norm_bound(self, shape: Shape) -> Tensor:
        return self.norm_bound_for(self._sample_input(shape))

    def norm_bound_for(self, x: Tensor) -> Tensor:
        if self.norm is not None:
            return precise(self.norm)
        self._check_linear(x)
        return self._estimate_norm(x)

    def quick_norm_for(self, x: Tensor) -> Tensor:
        if self.norm is not None or type(self)._estimate_norm is not LinearOperator._estimate_norm:
            return self.norm_bound_for(x)
        self._check_linear(x)
        return lanczos_norm(self, x)

    def _check_linear(self, x: Tensor) -> None:
        require(self(x.new_zeros(x.shape)) == 0, "function is not linear: it maps zero elsewhere")
