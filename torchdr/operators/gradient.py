"""The discrete gradient."""

import math

from torch import Tensor

from torchdr.core.checks import check_count
from torchdr.operators._backward import apply_linear
from torchdr.operators.base import LinearOperator, Shape, exactly


class Gradient(LinearOperator):
    """(Lx)ᵢ = xᵢ₊₁ − xᵢ in each direction, and zero at the far border.

    The directions are stacked in dimension 1: (B, C, H, W) becomes (B, 2, C, H, W).

    Args:
        dims: How many of the last dimensions are directions.

    Example:
        >>> op.Gradient(dims=1)(torch.tensor([[1.0, 4.0, 6.0]]))
        tensor([[[3., 2., 0.]]])
    """

    def __init__(self, dims: int = 2) -> None:
        super().__init__()
        check_count("dims", dims)
        self.dims = dims

    def forward(self, x: Tensor) -> Tensor:
        return apply_linear(self._differences, differences_adjoint, x)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return apply_linear(differences_adjoint, self._differences, y)

    def _differences(self, x: Tensor) -> Tensor:
        return differences(x, self.dims)

    def input_shape(self, output: Shape) -> Shape | None:
        return (output[0], *output[2:])

    def norm_bound(self, shape: Shape) -> Tensor:
        """The exact norm, from the largest eigenvalue of the Neumann Laplacian."""
        peaks = (2 * math.sin(math.pi * (n - 1) / (2 * n)) for n in shape[-self.dims :])
        return exactly(math.sqrt(sum(peak**2 for peak in peaks)))


def differences(x: Tensor, dims: int) -> Tensor:
    """(B, ...) to (B, dims, ...)."""
    if x.ndim <= dims:
        raise ValueError(
            f"a gradient in {dims} dimensions needs a batch dimension too, "
            f"but the input has shape {tuple(x.shape)}"
        )
    y = x.new_zeros(x.shape[0], dims, *x.shape[1:])
    for dim in range(-dims, 0):
        _but_last(y.select(1, dim), dim).copy_(x.diff(dim=dim))
    return y


def differences_adjoint(y: Tensor) -> Tensor:
    x = y.new_zeros(y.shape[0], *y.shape[2:])
    for dim in range(-y.shape[1], 0):
        part = _but_last(y.select(1, dim), dim)
        x.narrow(dim, 1, part.shape[dim]).add_(part)
        _but_last(x, dim).sub_(part)
    return x


def _but_last(x: Tensor, dim: int) -> Tensor:
    return x.narrow(dim, 0, x.shape[dim] - 1)
