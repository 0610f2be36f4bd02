"""Three ways to evaluate one blur. Each holds a (B, C, h, w) kernel in the form that it needs.

None calls a convolution routine: cuDNN would round to TF32 and spoil the adjoint.
"""

import torch
from torch import Tensor

from torchdr._component import ComponentList
from torchdr._forms import is_plain
from torchdr._linalg import smooth_size
from torchdr.operators._band import Band
from torchdr.operators._borders import extend, fold, margins, pad_zeros
from torchdr.operators.base import LinearOperator, Shape

# Bands take one plane at a time, which does not pay for a stack of small ones.
_LEAST_BANDED_PIXELS = 2**18


class DirectBlur(LinearOperator):
    """A weighted sum of shifted copies. A `symmetric` kernel is the same when turned round."""

    weights: Tensor

    def __init__(self, kernel: Tensor, boundary: str, symmetric: bool = False) -> None:
        super().__init__()
        self.boundary, self.symmetric = boundary, symmetric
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
        height, width = x.shape[-2] - self.rows + 1, x.shape[-1] - self.columns + 1
        copies = [
            x[..., row : row + height, column : column + width]
            for row in range(self.rows)
            for column in range(self.columns)
        ]
        if self.symmetric and torch.compiler.is_compiling():
            # Adding mirrored copies first halves the chain of products that wait for each other.
            pairs = len(copies) // 2
            middle = copies[pairs : len(copies) - pairs]
            copies = [copies[i] + copies[-1 - i] for i in range(pairs)] + middle
        result = copies[0] * weights[0]
        for copy, weight in zip(copies[1:], weights[1:], strict=False):
            result.addcmul_(copy, weight)
        return result


class SeparableBlur(LinearOperator):
    """A blur down the columns and one along the rows, for a kernel of rank one.

    Once prepared, it also has a form by matrix products, for images of that size.
    """

    twice: "SeparableBlur | None"

    def __init__(self, column: Tensor, row: Tensor, boundary: str) -> None:
        super().__init__()
        symmetric = all(torch.equal(taps, taps.flip(-1)) for taps in (column.mT, row))
        self.down, self.across = (DirectBlur(k, boundary, symmetric) for k in (column, row))
        centred = symmetric and self.down.rows % 2 == self.across.columns % 2 == 1
        self.self_adjoint = centred and boundary in ("symmetric", "circular", "zero")
        self.register_module("twice", None)
        self.bands: ComponentList[Band] = ComponentList()

    def prepare(self, x: Tensor) -> LinearOperator:
        """Where the border commutes with the blur, two blurs are one with a longer kernel."""
        down, across, ready = self.down, self.across, self._banded(x)
        if not (self.self_adjoint and self._fits_twice(x)) or down.boundary == "zero":
            return ready
        column, row = (_self_convolved(_taps(each)) for each in (down, across))
        return ready._replace(twice=SeparableBlur(column.mT, row, down.boundary)._banded(x))

    def _banded(self, x: Tensor) -> "SeparableBlur":
        if x.shape[:2].numel() > 1 and x.shape[2:].numel() < _LEAST_BANDED_PIXELS:
            return self
        bands = [
            _band(_taps(blur), blur.boundary, size, adjoint)
            for adjoint in ((False,) if self.self_adjoint else (False, True))
            for blur, size in ((self.across, x.shape[-1]), (self.down, x.shape[-2]))
        ]
        return self._replace(bands=ComponentList(bands))

    def _fits_twice(self, x: Tensor) -> bool:
        return self.down.rows <= x.shape[-2] and self.across.columns <= x.shape[-1]

    def _bands_take(self, x: Tensor, first: int) -> bool:
        if not (self.bands and is_plain(x)):
            return False
        return x.shape[2:] == (self.bands[first + 1].width, self.bands[first].width)

    def gram(self, x: Tensor) -> Tensor:
        if self.twice is None or not self._fits_twice(x):
            return super().gram(x)
        return self.twice.forward(x)

    def forward(self, x: Tensor) -> Tensor:
        if self._bands_take(x, 0):
            return self.bands[1].forward(self.bands[0].forward(x))
        return self.across.forward(self.down.forward(x))

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        if self.self_adjoint:
            return self.forward(y)
        if self._bands_take(y, 2):
            return self.bands[3].forward(self.bands[2].forward(y))
        return self.down.adjoint(self.across.adjoint(y, shape), shape)


def _taps(blur: DirectBlur) -> Tensor:
    """Those of a single row or column, as a row: (B, C, 1, w)."""
    return blur.weights.squeeze(-1).movedim(0, -1)


def _self_convolved(row: Tensor) -> Tensor:
    """For symmetric taps."""
    taps = row.shape[-1]
    full = (pad_zeros(row, taps - 1, taps - 1, -1).unfold(-1, taps, 1) * row.unsqueeze(-2)).sum(-1)
    return (full + full.flip(-1)) / 2  # Rounding would spoil the symmetry.


def _band(row: Tensor, boundary: str, size: int, adjoint: bool) -> Band:
    """The blur of rows of this size, or its adjoint."""
    taps = row.shape[-1]
    loss, before = (taps - 1, 0) if boundary == "valid" else (0, margins(taps)[0])
    short = Band.shortened(size - loss, taps) + loss
    unit = torch.eye(short, dtype=row.dtype, device=row.device)
    responses = DirectBlur(row, boundary).forward(unit.expand(*row.shape[:2], -1, -1))
    matrix, before = (responses, taps - 1 - before) if adjoint else (responses.mT, before)
    return Band(matrix, size - short, taps, before, wraps=boundary == "circular")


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
