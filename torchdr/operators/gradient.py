"""The discrete gradient."""

from torch import Tensor

from torchdr._checks import check_count
from torchdr._differences import (
    differences,
    differences_adjoint,
    differences_gram,
    differences_norm,
)
from torchdr.operators.base import LinearOperator, Shape, exactly


class Gradient(LinearOperator):
    """Forward differences over the last `dims` dimensions, zero at the far border.

    The directions are stacked in dimension 1: (B, C, H, W) becomes (B, 2, C, H, W).
    """

    def __init__(self, dims: int = 2) -> None:
        super().__init__()
        check_count("dims", dims)
        self.dims = dims

    def forward(self, x: Tensor) -> Tensor:
        return differences(x, self.dims)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return differences_adjoint(y)

    def gram(self, x: Tensor) -> Tensor:
        return differences_gram(x, self.dims)

    def input_shape(self, output: Shape) -> Shape | None:
        return (output[0], *output[2:])

    def norm_bound(self, shape: Shape) -> Tensor:
        return exactly(differences_norm(shape[-self.dims :]))
