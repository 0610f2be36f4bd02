"""Three ways to evaluate one blur. Each holds a (B, C, h, w) kernel in the form that it needs.

None calls a convolution routine: cuDNN would round to TF32 and spoil the adjoint.
"""

import torch
from torch import Tensor

from torchdr.core.linalg import smooth_size
from torchdr.operators._borders import extend, fold, pad_zeros
from torchdr.operators.base import LinearOperator, Shape


class DirectBlur(LinearOperator):
    """A weighted sum of shifted copies."""

    weights: Tensor

    def __init__(self, kernel: Tensor, boundary: str) -> None:
        super().__init__()
        self.boundary = boundary
        self.rows, self.columns = kernel.shape[-2:]
        self.store("weights", kernel.flatten(-2).permute(2, 0, 1)[..., None, None].contiguous())

    def forward(self, x: Tensor) -> Tensor:
        x = extend(extend(x, self.columns, -1, self.boundary), self.rows, -2, self.boundary)
        return self._correlate(x, self.weights.unbind()[::-1])

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        for taps, dim in ((self.rows, -2), (self.columns, -1)):
            y = pad_zeros(y, taps - 1, taps - 1, dim) if taps > 1 else y
        x = self._correlate(y, self.weights.unbind())
        return fold(fold(x, self.columns, -1, self.boundary), self.rows, -2, self.boundary)

    def _correlate(self, x: Tensor, weights: tuple[Tensor, ...]) -> Tensor:
        rows = _shifted(x, self.rows, -2)
        copies = [copy for row in rows for copy in _shifted(row, self.columns, -1)]
        result = copies[0] * weights[0]
        for copy, weight in zip(copies[1:], weights[1:], strict=True):
            result.addcmul_(copy, weight)
        return result


def _shifted(x: Tensor, taps: int, dim: int) -> tuple[Tensor, ...]:
    """Views of `x` that start at 0, 1, ..., taps − 1 along `dim`."""
    return x.unfold(dim, taps, 1).unbind(-1) if taps > 1 else (x,)


class SeparableBlur(LinearOperator):
    """A blur down the columns and one along the rows, for a kernel of rank one."""

    def __init__(self, column: Tensor, row: Tensor, boundary: str) -> None:
        super().__init__()
        self.down, self.across = DirectBlur(column, boundary), DirectBlur(row, boundary)
        self.is_self_adjoint = is_self_adjoint(column.mT, row, boundary)

    def forward(self, x: Tensor) -> Tensor:
        return self.across.forward(self.down.forward(x))

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        if self.is_self_adjoint:
            return self.forward(y)
        return self.down.adjoint(self.across.adjoint(y, shape), shape)


class FourierBlur(LinearOperator):
    """A product of spectra, on a grid large enough that nothing wraps into the result."""

    spectrum: Tensor

    def __init__(self, kernel: Tensor, boundary: str, shape: Shape) -> None:
        super().__init__()
        self.boundary = boundary
        self.rows, self.columns = kernel.shape[-2:]
        self.height = shape[-2] + (0 if boundary == "valid" else self.rows - 1)
        self.width = shape[-1] + (0 if boundary == "valid" else self.columns - 1)
        self.grid = (smooth_size(self.height), smooth_size(self.width))
        self.store("spectrum", torch.fft.rfft2(kernel.flip(-2, -1), self.grid))

    def forward(self, x: Tensor) -> Tensor:
        x = extend(extend(x, self.rows, -2, self.boundary), self.columns, -1, self.boundary)
        y = torch.fft.irfft2(torch.fft.rfft2(x, self.grid) * self.spectrum.conj(), self.grid)
        return y[..., : self.height - self.rows + 1, : self.width - self.columns + 1]

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        x = torch.fft.irfft2(torch.fft.rfft2(y, self.grid) * self.spectrum, self.grid)
        x = x[..., : self.height, : self.width]
        return fold(fold(x, self.columns, -1, self.boundary), self.rows, -2, self.boundary)


def rank_one_factors(kernel: Tensor) -> tuple[Tensor, Tensor] | None:
    """A column and a row whose product is the kernel to rounding, if there are such."""
    row_index = kernel.abs().amax(-1, keepdim=True).argmax(-2, keepdim=True)
    row = kernel.take_along_dim(row_index, -2)
    column_index = row.abs().argmax(-1, keepdim=True)
    pivot = row.take_along_dim(column_index, -1)
    column = kernel.take_along_dim(column_index, -1) / pivot
    rounding = 4 * torch.finfo(kernel.dtype).eps * pivot.abs()
    return (column, row) if bool(((column * row - kernel).abs() <= rounding).all()) else None


def is_self_adjoint(column: Tensor, row: Tensor, boundary: str) -> bool:
    """For a separable blur, with both sets of taps along the last dimension."""
    is_even = (t.shape[-1] % 2 == 1 and torch.equal(t, t.flip(-1)) for t in (column, row))
    return boundary in ("symmetric", "circular") and all(is_even)
