"""Operators that weight or select pixels."""

import torch
from torch import Tensor

from torchdr.core.batch import flat, in_precision_of, precise, shared_if_one, squared
from torchdr.core.checks import as_data, check_broadcasts, check_count
from torchdr.core.warn import warn
from torchdr.operators.base import LinearOperator, Shape, exactly


class Diagonal(LinearOperator):
    """Lx = weights ⊙ x.

    Args:
        weights: Real or complex, and broadcast against x. A boolean tensor makes a mask. Where x
            has one channel and the weights have several, as coil maps do, the result has several.

    Example:
        >>> op.Diagonal(torch.tensor([True, False]))(torch.tensor([[3.0, 4.0]]))
        tensor([[3., 0.]])
    """

    is_diagonal = True
    weights: Tensor
    ready: tuple[Tensor, Tensor, Tensor] | None = None
    """In a prepared copy: the weights, their conjugates and L*L's, in the dtype of x."""

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.store("weights", as_data("weights", weights))

    def forward(self, x: Tensor) -> Tensor:
        return (self.ready[0] if self.ready else in_precision_of(x, self._weights_for(x.shape))) * x

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        weights = (
            self.ready[1] if self.ready else in_precision_of(y, self._weights_for(shape)).conj()
        )
        return (weights * y).sum_to_size(tuple(shape))

    def gram(self, x: Tensor) -> Tensor:
        return (self.ready[2] if self.ready else self._power(x)) * x

    def input_shape(self, output: Shape) -> Shape | None:
        return output

    def norm_bound(self, shape: Shape) -> Tensor:
        weights = precise(self._weights_for(shape).abs())
        if spread := self.spread_dims(shape):
            weights = torch.linalg.vector_norm(weights, dim=spread)
        return shared_if_one(flat(weights).amax(1))

    def prepare(self, x: Tensor) -> LinearOperator:
        # A product takes the layout of its factors, and coil maps often come transposed.
        weights = in_precision_of(x, self._weights_for(x.shape)).contiguous()
        weights = weights.to(torch.promote_types(weights.dtype, x.dtype))
        ready = weights, weights.conj().resolve_conj(), self._power(x).to(x.dtype).contiguous()
        return self._replace(ready=ready)

    def with_entries_squared(self) -> "Diagonal":
        return self._replace(weights=self.weights * self.weights, ready=None)

    def with_entries_scaled(self, rows: Tensor, columns: Tensor) -> LinearOperator:
        return Diagonal(rows * self.weights * columns)

    def spread_dims(self, shape: Shape) -> list[int]:
        """The dimensions in which the result is larger than x."""
        return [d for d, size in enumerate(self._weights_for(shape).shape) if size > shape[d]]

    @property
    def solves_normal_equations(self) -> bool:
        return True

    def solve_normal(self, rhs: Tensor, step: Tensor) -> Tensor:
        return rhs / (1 + step * self._power(rhs))

    def _power(self, x: Tensor) -> Tensor:
        power = squared(in_precision_of(x, self._weights_for(x.shape)))
        return power.sum(spread, keepdim=True) if (spread := self.spread_dims(x.shape)) else power

    def _weights_for(self, shape: Shape) -> Tensor:
        weights = self.weights[(None,) * max(len(shape) - self.weights.ndim, 0)]
        allowed = list(shape)
        if len(shape) == weights.ndim > 2 and shape[1] == 1:
            allowed[1] = weights.shape[1]
        check_broadcasts("weights", self.weights.shape, allowed)
        if self._may_be_meant_for_samples(shape):
            warn(
                f"weights of shape {tuple(self.weights.shape)} are taken as one for each channel "
                f"or coil, though there are also {shape[0]} samples; say which you mean, with "
                "weights[:, None] for samples or weights[None] for channels"
            )
        return weights

    def _may_be_meant_for_samples(self, shape: Shape) -> bool:
        """A (B, H, W) mask lines up with the channels of a (B, C, H, W) batch."""
        weights = self.weights
        if weights.is_complex() or weights.ndim != len(shape) - 1 or weights.ndim < 3:
            return False
        return weights.shape[0] == shape[0] > 1 and weights.shape[1:].numel() > 1


class Subsample(LinearOperator):
    """(Lx)ᵢ = x at index factor·i, in each of the last `dims` dimensions.

    Args:
        factor: The distance between the elements that are kept.
        dims: How many of the last dimensions are thinned out.

    Example:
        >>> op.Subsample(2, dims=1)(torch.tensor([[1.0, 2.0, 3.0]]))
        tensor([[1., 3.]])
    """

    has_even_entries = True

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
