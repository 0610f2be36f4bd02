"""Three ways to evaluate one blur. Each holds a (B, C, h, w) kernel in the form that it needs.

None calls a convolution routine: cuDNN would round to TF32 and spoil the adjoint.
"""

import torch
from torch import Tensor

from torchdr._component import Component
from torchdr._linalg import smooth_size
from torchdr.operators._borders import extend, extension, fold, pad_zeros
from torchdr.operators.base import LinearOperator, Shape, suits_products

_BLOCK = 32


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
        return self.convolve(x)

    def convolve(self, extended: Tensor) -> Tensor:
        return self._correlate(extended, self.weights.unbind()[::-1])

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        for taps, dim in ((self.rows, -2), (self.columns, -1)):
            y = pad_zeros(y, taps - 1, taps - 1, dim) if taps > 1 else y
        x = self._correlate(y, self.weights.unbind())
        return fold(fold(x, self.columns, -1, self.boundary), self.rows, -2, self.boundary)

    def _correlate(self, x: Tensor, weights: tuple[Tensor, ...]) -> Tensor:
        height, width = x.shape[-2] - self.rows + 1, x.shape[-1] - self.columns + 1
        result = x[..., :height, :width] * weights[0]
        for index in range(1, len(weights)):
            row, column = divmod(index, self.columns)
            result.addcmul_(x[..., row : row + height, column : column + width], weights[index])
        return result


class SeparableBlur(LinearOperator):
    """A blur down the columns and one along the rows, for a kernel of rank one."""

    def __init__(self, column: Tensor, row: Tensor, boundary: str) -> None:
        super().__init__()
        self.down, self.across = DirectBlur(column, boundary), DirectBlur(row, boundary)
        self.down_band, self.across_band = _Band(column.mT, boundary), _Band(row, boundary)
        self.self_adjoint = boundary in ("symmetric", "circular", "zero") and all(
            taps.shape[-1] % 2 and torch.equal(taps, taps.flip(-1)) for taps in (column.mT, row)
        )

    def forward(self, x: Tensor) -> Tensor:
        if suits_products(x):
            return self.down_band.forward(self.across_band.forward(x))
        if not torch.compiler.is_compiling():
            return self.across.forward(self.down.forward(x))
        # Blurring the margins as pieces of their own saves a copy of the image.
        pieces = extension(x, self.across.columns, -1, self.across.boundary)
        return self.across.convolve(torch.cat([self.down.forward(piece) for piece in pieces], -1))

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        if self.self_adjoint:
            return self.forward(y)
        if suits_products(y):
            return self.down_band.adjoint(self.across_band.adjoint(y))
        return self.down.adjoint(self.across.adjoint(y, shape), shape)


class _Band(Component):
    """A blur along the rows as products with a small banded matrix. Results are transposed.

    Uncompiled, this makes one pass over the image where shifted copies make one for each tap.
    """

    matrix: Tensor
    mirrored: Tensor

    def __init__(self, row: Tensor, boundary: str) -> None:
        super().__init__()
        self.boundary, self.taps = boundary, row.shape[-1]
        padded = pad_zeros(row, _BLOCK - 1, _BLOCK - 1, -1)
        mirrored = padded.unfold(-1, _BLOCK + self.taps - 1, 1).flip(-2)
        self.store("matrix", mirrored.flip(-2, -1).contiguous())
        self.store("mirrored", mirrored.contiguous())

    def forward(self, x: Tensor) -> Tensor:
        return self._correlate(extend(x, self.taps, -1, self.boundary), self.matrix)

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._correlate(pad_zeros(y, self.taps - 1, self.taps - 1, -1), self.mirrored)
        return fold(x, self.taps, -2, self.boundary)

    def _correlate(self, x: Tensor, matrix: Tensor) -> Tensor:
        size = x.shape[-1] - self.taps + 1
        if spare := -size % _BLOCK:
            x = pad_zeros(x, 0, spare, -1)
        blocks = x.unfold(-1, matrix.shape[-1], _BLOCK).movedim(-3, -1)
        result = (matrix @ blocks).flatten(-3, -2)
        return result[..., :size, :] if spare else result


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
