"""Blurs and wavelets for Triton. Each is a few sparse maps along one dimension, one launch each."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchdr import operators as op
from torchdr.backends.triton import formulas as f
from torchdr.backends.triton.formulas import Pack
from torchdr.backends.triton.launch import axis, constant, launch, table
from torchdr.core.component import is_stock
from torchdr.core.tables import tabulated
from torchdr.operators._blur_methods import BlurMethod, FourierBlur, filtered, rank_one_factors
from torchdr.operators._borders import by_dim
from torchdr.operators._lines import Entries, border, convolution, filter_bank
from torchdr.operators.base import LinearOperator, Shape


@triton.jit
def line_map(
    x: tensor, out: tensor, columns: tensor, which: tensor, taps: Pack, count: tensor,
    tap_count: tensor, plane: tensor, along: Pack, inputs: tensor, corner: Pack, size: tensor,
    BLOCK: constexpr,
) -> None:  # fmt: skip
    """Each line of `out` is a sparse matrix times that of x. Outside the corner it is a copy."""
    sample, index, exists = f.place(size, BLOCK)
    stride, outputs = along
    row, lines = index // stride % outputs, (sample * size + index) // stride // outputs
    line = x + (lines * inputs * stride + index % stride)
    is_inside = exists
    for k in tl.static_range(len(corner)):
        is_inside &= index // corner[k][0] % corner[k][1] < corner[k][2]
    total = tl.load(line + row * stride, exists & ~is_inside, 0.0)
    entry, first_tap = row * count, index // plane * tap_count
    for _ in range(count):
        column = tl.load(columns + entry, is_inside, -1)
        tap = f.read(taps, sample, first_tap + tl.load(which + entry, is_inside, 0))
        total += tap * tl.load(line + column * stride, column >= 0, 0.0)
        entry += 1
    tl.store(out + (sample * size + index), total, exists)


class _Pass(NamedTuple):
    dim: int
    matrix: Callable[..., Entries]
    sizes: tuple[Any, ...]
    """The arguments of `matrix`."""
    lengths: tuple[int, int]
    """Those of a line of the result, and of x."""
    taps: Tensor
    """(B or 1, C or 1, taps)."""
    corner: tuple[int, ...] = ()
    """The sides of the part that it acts on, in the last dimensions."""

    def __call__(self, x: Tensor, transposed: bool = False) -> Tensor:
        x, shape = x.contiguous(), list(x.shape)
        shape[self.dim] = self.lengths[transposed]
        out, size = x.new_empty(shape), torch.Size(shape[1:]).numel()
        matrix = _by_rows(x, transposed, self.matrix, *self.sizes)
        corner = tuple((*axis(shape, dim), side) for side, dim in by_dim(self.corner))
        taps = (
            constant(self.taps, self.taps),
            matrix.shape[2],
            self.taps.shape[2],
            size // shape[1],
        )
        geometry = (axis(shape, self.dim), x.shape[self.dim], corner, size)
        launch(line_map, x, size, x, out, *matrix, *taps, *geometry)
        return out


class _Passes(LinearOperator):
    def __init__(self, passes: Sequence[_Pass], is_orthogonal: bool = False) -> None:
        super().__init__()
        self.passes, self.is_orthogonal = passes, is_orthogonal

    def forward(self, x: Tensor) -> Tensor:
        return functools.reduce(lambda x, each: each(x), self.passes, x)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return functools.reduce(lambda y, each: each(y, transposed=True), self.passes[::-1], y)

    def gram(self, x: Tensor) -> Tensor:
        return x if self.is_orthogonal else self.adjoint(self(x), x.shape)


class _SpectralBlur(LinearOperator):
    """`FourierBlur`, with its border and its padding as one pass for each dimension."""

    def __init__(self, blur: FourierBlur, x: Tensor) -> None:
        super().__init__()
        self.blur = blur
        one = table(x, (1.0,)).view(1, 1, 1)
        passes = []
        for taps, dim in by_dim(blur.taps):
            sizes = (x.shape[dim], taps, blur.boundary, blur.grid[dim])
            passes.append(_Pass(dim, border, sizes, (blur.grid[dim], x.shape[dim]), one))
        self.border = _Passes(passes)

    def forward(self, x: Tensor) -> Tensor:
        return filtered(self.border(x), self.blur.conjugate, self.blur.grid)[self.blur.blurred]

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return self.border.adjoint(filtered(y, self.blur.spectrum, self.blur.grid), shape)


def with_line_kernels(operator: LinearOperator, x: Tensor) -> LinearOperator:
    """A prepared operator of real tensors, with its blurs and wavelets replaced."""
    match operator if is_stock(operator) and not x.is_complex() else None:
        case op.Scaled() as scaled:
            return scaled._replace(operator=with_line_kernels(scaled.operator, x))
        case op.Composition() as product:
            outer = with_line_kernels(product.outer, product._between(x))
            return product._replace(outer=outer, inner=with_line_kernels(product.inner, x))
        case BlurMethod() as blur:
            if factors := rank_one_factors(blur.kernel):
                return _Passes([*_blur_passes(factors, blur.boundary, x)])
            if not isinstance(blur, FourierBlur):
                blur = FourierBlur(blur.kernel, blur.boundary, x.shape)
            return _SpectralBlur(blur, x)
        case op.Haar() | op.Wavelet() as wavelet:
            return _Passes(_wavelet_passes(wavelet, x), is_orthogonal=True)
    return operator


def _blur_passes(factors: Sequence[Tensor], boundary: str, x: Tensor) -> Iterator[_Pass]:
    for dim, factor in enumerate(factors, -len(factors)):
        side, taps = x.shape[dim], factor.shape[dim]
        lengths = (side - (taps - 1) * (boundary == "valid"), side)
        yield _Pass(dim, convolution, (side, taps, boundary), lengths, factor.flatten(2))


def _wavelet_passes(wavelet: op.Haar | op.Wavelet, x: Tensor) -> list[_Pass]:
    taps = table(x, (*wavelet.low_taps, *wavelet.high_taps, 1.0)).view(1, 1, -1)
    passes, corner = [], tuple(x.shape[-wavelet.dims :])
    for _ in range(wavelet.levels):
        for side, dim in by_dim(corner):
            sizes, lengths = (side, len(wavelet.low_taps)), (x.shape[dim], x.shape[dim])
            passes += [_Pass(dim, filter_bank, sizes, lengths, taps, corner)] * (side > 1)
        corner = tuple((side + 1) // 2 for side in corner)
    return passes


@tabulated
def _by_rows(like: Tensor, transposed: bool, matrix: Callable[..., Entries], *sizes: Any) -> Tensor:
    """(2, rows, count): the columns of each row, filled up with −1, and the taps that they meet."""
    entries = matrix(*sizes)
    rows, columns, taps, (outputs, _) = entries.transposed() if transposed else entries
    rows, order = rows.sort(stable=True)
    places = torch.arange(len(rows), device="cpu") - torch.searchsorted(rows, rows)
    table = rows.new_zeros(2, outputs, int(places.max()) + 1)
    table[0] = -1
    table[:, rows, places] = torch.stack([columns[order], taps[order]])
    return table.to(like.device)
