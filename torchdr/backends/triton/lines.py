"""An operator as a chain of stages: the kernels of `maps.py`, and tensor ops for the rest.

No choice here depends on a tensor's values, so a captured call launches what a plain one does.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdr import operators as op
from torchdr.backends.triton.launch import axis, tiles
from torchdr.backends.triton.maps import HAAR_CELLS, HAAR_LEVELS, haar, line_map, shifts
from torchdr.backends.triton.plan import Plan
from torchdr.core.batch import blank, per_sample
from torchdr.core.component import is_builtin
from torchdr.core.tables import tabulated
from torchdr.operators.base import LinearOperator, Orthogonal, Shape
from torchdr.operators.blur_methods import BlurMethod, FourierBlur, filtered
from torchdr.operators.borders import by_dim, margins
from torchdr.operators.lines import Entries, border, filter_bank
from torchdr.problem.normal_form import factors_of

# A blur with more taps takes FFTs, which read and write the image about as often as this costs.
_MOST_DIRECT_TAPS = 17 * 17
# A longer wavelet takes a launch for each dimension, since both at once cost its length squared.
_MOST_FUSED_TAPS = 8

Stage = Callable[[Plan, Tensor, bool], Tensor]
"""Applies a linear map, or its adjoint if the flag is set, from a contiguous tensor to another."""


class Chain(LinearOperator):
    """A prepared, built-in operator on real tensors like x."""

    def __init__(self, operator: LinearOperator, x: Tensor) -> None:
        super().__init__()
        self.operator = operator
        self.gain, factors = factors_of(operator, x)
        self.is_orthogonal = all(isinstance(each, Orthogonal) for each in factors)
        self.stages: list[Stage] = []
        for factor in reversed(factors):
            stages, x = _stages(factor, x)
            self.stages += stages

    def forward(self, x: Tensor) -> Tensor:
        return self._scaled(through(self.stages, Plan(x.device), x.contiguous()))

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return self._scaled(through(self.stages, Plan(y.device), y.contiguous(), transposed=True))

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound_for(x)

    def _scaled(self, x: Tensor) -> Tensor:
        return x if self.gain is None else x * per_sample(self.gain, x)


def through(stages: Sequence[Stage], plan: Plan, x: Tensor, transposed: bool = False) -> Tensor:
    """The result lasts until the plan next applies these stages in this direction."""
    for stage in stages[:: -1 if transposed else 1]:
        x = stage(plan, x, transposed)
    return x


def with_line_kernels(operator: LinearOperator, x: Tensor) -> LinearOperator:
    return Chain(operator, x) if all(map(is_builtin, operator.modules())) else operator


def _stages(factor: LinearOperator, x: Tensor) -> tuple[list[Stage], Tensor]:
    """Those of one factor, and a tensor like its result."""
    match None if x.is_complex() else factor:
        case BlurMethod() as blur:
            lost = [(taps - 1) * (blur.boundary == "valid") for taps in blur.taps]
            image = blank(x, (*x.shape[:2], *(x.shape[dim] - n for n, dim in by_dim(lost))))
            return [*_blur(blur, x.shape, image.shape)], image
        case op.Haar(dims=2, levels=levels) if levels <= HAAR_LEVELS:
            return [_Haar(levels)], x
        case op.Haar() | op.Wavelet() as wavelet:
            return [*_wavelet(wavelet, x.shape)], x
    return [_TensorOps(factor, x)], factor.image_like(x)


@dataclass
class _TensorOps:
    operator: LinearOperator
    like: Tensor

    def __call__(self, plan: Plan, x: Tensor, transposed: bool) -> Tensor:
        if transposed:
            return plan.call(
                (id(self), transposed), lambda: self.operator.adjoint_for(x, self.like).contiguous()
            )
        return plan.call((id(self), transposed), lambda: self.operator(x).contiguous())


def _blur(blur: BlurMethod, shape: Shape, result: Shape) -> Iterator[Stage]:
    """The image is extended past its border, and then blurred where the kernel fits."""
    taps, boundary = blur.taps, blur.boundary
    is_long = math.prod(taps) > _MOST_DIRECT_TAPS
    fourier = blur if is_long and isinstance(blur, FourierBlur) else None
    if fourier or boundary not in ("zero", "valid"):
        sides = fourier.grid if fourier else [shape[dim] + n - 1 for n, dim in by_dim(taps)]
        matrices = {dim: (border, shape[dim], n, boundary, sides[dim]) for n, dim in by_dim(taps)}
        yield from _passes(shape, (*shape[:2], *sides), matrices, (1.0,))
        shape, boundary = (*shape[:2], *sides), "valid"
    if fourier:
        yield _Spectral(fourier)
    else:
        centre = [margins(n)[1] if boundary == "zero" else n - 1 for n in taps]
        yield _Shifts(blur.kernel.contiguous(), centre, (shape, result))


@dataclass
class _Spectral:
    blur: FourierBlur

    def __call__(self, plan: Plan, x: Tensor, transposed: bool) -> Tensor:
        blur = self.blur
        if transposed:
            return plan.call(
                (id(self), transposed), lambda: filtered(x, blur.spectrum, blur.grid).contiguous()
            )
        return plan.call(
            (id(self), transposed),
            lambda: filtered(x, blur.conjugate, blur.grid)[blur.blurred].contiguous(),
        )


@dataclass
class _Shifts:
    kernel: Tensor
    centre: Sequence[int]
    """The tap that multiplies the input at the result's own position."""
    shapes: tuple[Shape, Shape]

    def __call__(self, plan: Plan, x: Tensor, transposed: bool) -> Tensor:
        kernel, out = (
            self.kernel,
            plan.empty((id(self), transposed), x, self.shapes[not transposed]),
        )
        strides = (kernel.stride(dim) * (kernel.shape[dim] > 1) for dim in (0, 1))
        taps, given, made = ((1, *each.shape[2:])[-3:] for each in (kernel, x, out))
        sizes = (*strides, x.shape[1], *taps, *(0, *self.centre)[-3:], *given, *made)
        grid = tiles(out.shape[:-2].numel(), *out.shape[-2:])
        # Given no limit, NVIDIA's assembler aims at a round number of registers, and spills for it.
        limit = {} if torch.version.hip else {"maxnreg": 128}
        plan.launch(shifts, grid, x, out, kernel, *sizes, 1 if transposed else -1, **limit)
        return out


@dataclass
class _Haar:
    levels: int

    def __call__(self, plan: Plan, x: Tensor, transposed: bool) -> Tensor:
        out, sides = plan.empty((id(self), transposed), x, x.shape), x.shape[-2:]
        squares = x.shape[:-2].numel() * math.prod(-(-n // (2 * HAAR_CELLS)) for n in sides)
        arrays = (out, x) if transposed else (x, out)
        scratch = plan.empty(id(self), x, (squares, 2 * HAAR_CELLS**2))
        plan.launch(haar, (squares, HAAR_CELLS), *arrays, scratch, *sides, self.levels, transposed)
        return out


def _wavelet(wavelet: op.Haar | op.Wavelet, shape: Shape) -> Iterator[Stage]:
    taps, corner = (*wavelet.low_taps, *wavelet.high_taps, 1.0), tuple(shape[-wavelet.dims :])
    length = len(wavelet.low_taps)
    for level in range(wavelet.levels):
        matrices = {dim: (filter_bank, side, length) for side, dim in by_dim(corner)}
        bounds = tuple((*axis(shape, dim), side) for side, dim in by_dim(corner)) if level else ()
        yield from _passes(shape, shape, matrices, taps, bounds, length <= _MOST_FUSED_TAPS)
        corner = tuple((side + 1) // 2 for side in corner)


def _passes(
    shape: Shape,
    result: Shape,
    matrices: dict[int, tuple[Any, ...]],
    taps: tuple[float, ...],
    corner: tuple[tuple[int, ...], ...] = (),
    fused: bool = True,
) -> Iterator[Stage]:
    """A sparse matrix along each dimension. If `fused`, the last two share a launch."""
    groups = [[dim] for dim in matrices]
    if fused and len(groups) > 1:
        groups[-2:] = [[-2, -1]]
    for dims in groups:
        after = [result[dim] if dim in dims else side for side, dim in by_dim(shape)]
        yield _Pass({dim: matrices[dim] for dim in dims}, taps, (shape, after), corner)
        shape = after


@dataclass
class _Pass:
    matrices: dict[int, tuple[Any, ...]]
    """For a dimension, the function that makes its `Entries`, and that function's arguments."""
    taps: tuple[float, ...]
    shapes: tuple[Shape, Shape]
    corner: tuple[tuple[int, ...], ...]
    """The axes of the part that it acts on, each with that part's side."""

    def __call__(self, plan: Plan, x: Tensor, transposed: bool) -> Tensor:
        out = plan.empty((id(self), transposed), x, self.shapes[not transposed])
        down = min(*self.matrices, -2)
        given, made = (axis(each.shape, down)[::-1] for each in (x, out))
        grid = tiles(out.shape[:down].numel(), *made)
        tables: list[Tensor | None] = []
        for dim, side, tile in zip((down, -1), made, grid[1:], strict=True):
            matrix = self.matrices.get(dim)
            table = matrix and _table(x, side, tile, self.taps, transposed, *matrix)
            tables += table or [None] * 3
        plan.launch(line_map, grid, x, out, *tables, self.corner, *given, *made)
        return out


@tabulated
def _table(
    like: Tensor,
    length: int,
    tile: int,
    taps: tuple[float, ...],
    transposed: bool,
    matrix: Callable[..., Entries],
    *sizes: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's columns, filled up with −1, and their weights, both as (entries, length).

    The third tensor has the most entries in a row for each tile, since few are near a border.
    """
    entries = matrix(*sizes)
    rows, columns, which, _ = entries.transposed() if transposed else entries
    rows, order = rows.sort(stable=True)
    places = torch.arange(len(rows), device="cpu") - torch.searchsorted(rows, rows)
    sources = rows.new_full((int(places.max()) + 1, length), -1)
    weights = sources.new_zeros(sources.shape, dtype=like.dtype)
    sources[places, rows] = columns[order]
    weights[places, rows] = weights.new_tensor(taps)[which[order]]
    counts = rows.new_zeros(-(-length // tile)).scatter_reduce(0, rows // tile, places + 1, "amax")
    return sources.to(like.device), weights.to(like.device), counts.to(like.device, torch.int32)
