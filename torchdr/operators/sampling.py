"""Operators that weight or select pixels."""

import torch
from torch import Tensor

from torchdr.core.batch import aligned, flat
from torchdr.core.checks import as_constant, check_broadcasts, check_count
from torchdr.operators.base import LinearOperator, Shape, exactly


class Diagonal(LinearOperator):
    """weights ⊙ x, where `weights` broadcasts against x. A boolean tensor makes it a mask."""

    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.store("weights", as_constant("weights", weights))

    def forward(self, x: Tensor) -> Tensor:
        return aligned(self.weights, x, "weights") * x

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return self(y)

    def input_shape(self, output: Shape) -> Shape | None:
        return output

    def norm_bound(self, shape: Shape) -> Tensor:
        check_broadcasts("weights", self.weights.shape, shape)
        weights = self.weights if self.weights.ndim == len(shape) else self.weights[None]
        return flat(weights).abs().amax(1).squeeze(0).double()

    @property
    def solves_normal_equations(self) -> bool:
        return True

    def solve_normal(self, rhs: Tensor, step: Tensor) -> Tensor:
        return rhs / (1 + step * aligned(self.weights, rhs, "weights").square())


class Subsample(LinearOperator):
    """Every `factor`-th element of the last `dims` dimensions, starting with the first."""

    def __init__(self, factor: int, dims: int = 2) -> None:
        super().__init__()
        check_count("factor", factor)
        check_count("dims", dims)
        self.factor = factor
        self.dims = dims

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim <= self.dims:
            raise ValueError(f"dims={self.dims} leaves no batch in shape {tuple(x.shape)}")
        return x[
            (slice(None),) * (x.ndim - self.dims) + (slice(None, None, self.factor),) * self.dims
        ]

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        x = y.new_zeros(tuple(shape))
        self(x).copy_(y)
        return x

    def norm_bound(self, shape: Shape) -> Tensor:
        return exactly(1.0)

    @property
    def solves_normal_equations(self) -> bool:
        return True

    def solve_normal(self, rhs: Tensor, step: Tensor) -> Tensor:
        return rhs / (1 + step * self.gram(torch.ones_like(rhs)))
