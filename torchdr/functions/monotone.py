"""Monotone operators that are stated without a function."""

from types import MappingProxyType

import torch
from torch import Tensor

from torchdr.core.batch import Scalar, flat, per_sample
from torchdr.core.checks import as_data, check_complex, require
from torchdr.functions.base import Indicator, MonotoneOperator


class LinearMonotone(MonotoneOperator):
    """The monotone operator x ↦ Mx, for samples of n elements. It has no value.

    Args:
        matrix: M, of shape (n, n) or (B, n, n), with M + Mᵀ positive semidefinite.

    Example:
        >>> fn.LinearMonotone([[0.0, -1.0], [1.0, 0.0]]).resolvent(torch.tensor([[2.0, 0.0]]), 1.0)
        tensor([[ 1., -1.]])
    """

    batched_ndim = MappingProxyType({"matrix": 3})
    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        matrix = as_data("matrix", matrix)
        if matrix.ndim not in (2, 3) or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"matrix must be square, not shape {tuple(matrix.shape)}")
        lowest = torch.linalg.eigvalsh((matrix + matrix.mH).detach())[..., 0]
        rounding = 100 * torch.finfo(matrix.dtype).eps * torch.linalg.matrix_norm(matrix)
        require(lowest >= -rounding, "matrix is not monotone: M + Mᵀ has a negative eigenvalue")
        self.store("matrix", matrix)

    def resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        size = self.matrix.shape[-1]
        if x[0].numel() != size:
            raise ValueError(
                f"matrix has {size} columns, but a sample has shape {tuple(x.shape[1:])}"
            )
        if self.matrix.is_complex():
            check_complex("matrix", x)
        identity = torch.eye(size, dtype=x.dtype, device=x.device)
        system = identity + per_sample(step, x, "step").reshape(-1, 1, 1) * self.matrix.to(x)
        return torch.linalg.solve_ex(system, flat(x).unsqueeze(-1)).result.view_as(x)


class NormalCone(MonotoneOperator):
    """The normal cone of a convex set, as a monotone operator. Its resolvent is the projection.

    Args:
        indicator: The set.

    Example:
        >>> fn.NormalCone(fn.Box(0, 1)).resolvent(torch.tensor([[3.0]]), 1.0)
        tensor([[1.]])
    """

    def __init__(self, indicator: Indicator) -> None:
        super().__init__()
        if not isinstance(indicator, Indicator):
            raise TypeError(f"indicator must be an Indicator, not {type(indicator).__name__}")
        self.indicator = indicator

    def resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        return self.indicator.project(x)

    def typical_norm(self, x: Tensor) -> Tensor:
        return self.indicator.typical_norm(x)
