"""Three ways to evaluate one blur. Each holds a (B, C, ...) kernel in the form that it needs.

None calls a convolution routine: cuDNN would round to TF32 and spoil the adjoint.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.linalg import smooth_size
from torchdr.operators.backward import apply_linear
from torchdr.operators.base import LinearOperator, Shape
from torchdr.operators.borders import by_dim, extend_all, fold_all, pad_zeros

# From so many taps on, in all dimensions together, one FFT is quicker than blurring twice.
_LEAST_TAPS_FOR_ONE_FFT = 12


class BlurMethod(LinearOperator):
    """A `Blur` that is prepared for inputs of one dtype."""

    has_even_entries = True
    kernel: Tensor

    def __init__(self, kernel: Tensor, boundary: str) -> None:
        super().__init__()
        self.store("kernel", kernel)
        self.boundary, self.taps = boundary, kernel.shape[2:]


class _ShiftsAndSums(BlurMethod):
    """Autograd would record each of the many shifts. It is given the adjoint in their place."""

    def blur(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def spread(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return apply_linear(self.blur, self.spread, x, self.kernel)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return apply_linear(self.spread, self.blur, y, self.kernel)

    def gram(self, x: Tensor) -> Tensor:
        return apply_linear(self._gram, self._gram, x, self.kernel)

    def _gram(self, x: Tensor) -> Tensor:
        return self.spread(self.blur(x))


class DirectBlur(_ShiftsAndSums):
    """A weighted sum of shifted copies."""

    def __init__(self, kernel: Tensor, boundary: str) -> None:
        super().__init__(kernel, boundary)
        weights = kernel.flatten(2).permute(2, 0, 1)
        self.weights = weights[(..., *[None] * len(self.taps))].contiguous().unbind()

    def blur(self, x: Tensor) -> Tensor:
        return self._correlate(extend_all(x, self.taps, self.boundary), self.weights[::-1])

    def spread(self, y: Tensor) -> Tensor:
        for count, dim in by_dim(self.taps):
            y = pad_zeros(y, count - 1, count - 1, dim) if count > 1 else y
        return fold_all(self._correlate(y, self.weights), self.taps, self.boundary)

    def _correlate(self, x: Tensor, weights: tuple[Tensor, ...]) -> Tensor:
        copies = [x]
        for count, dim in by_dim(self.taps):
            if count > 1:  # Views that start at 0, 1, ..., count − 1.
                copies = [view for each in copies for view in each.unfold(dim, count, 1).unbind(-1)]
        result = copies[0] * weights[0]
        for copy, weight in zip(copies[1:], weights[1:], strict=True):
            result.addcmul_(copy, weight)
        return result


class SeparableBlur(_ShiftsAndSums):
    """One blur along each dimension, for a kernel of rank one."""

    def __init__(self, kernel: Tensor, factors: Sequence[Tensor], boundary: str) -> None:
        super().__init__(kernel, boundary)
        self.passes = [DirectBlur(factor, boundary) for factor in factors]
        self.is_self_adjoint = is_self_adjoint([each.flatten(2) for each in factors], boundary)
        self.twice: dict[torch.Size, FourierBlur] = {}

    def blur(self, x: Tensor) -> Tensor:
        for each in self.passes:
            x = each.blur(x)
        return x

    def spread(self, y: Tensor) -> Tensor:
        if self.is_self_adjoint:
            return self.blur(y)
        for each in self.passes[::-1]:
            y = each.spread(y)
        return y

    def _gram(self, x: Tensor) -> Tensor:
        fits = all(taps <= side for taps, side in zip(self.taps, x.shape[2:], strict=True))
        if not (self.is_self_adjoint and fits and sum(self.taps) >= _LEAST_TAPS_FOR_ONE_FFT):
            return super()._gram(x)
        if x.shape not in self.twice:  # Two such blurs are one with a longer kernel.
            grid = [2 * n - 1 for n in self.taps]
            kernel = torch.fft.irfftn(torch.fft.rfftn(self.kernel, grid).square(), grid)
            self.twice[x.shape] = FourierBlur(kernel, self.boundary, x.shape)
        return self.twice[x.shape].forward(x)


class FourierBlur(BlurMethod):
    """A product of spectra, on a grid large enough that nothing wraps into the result."""

    def __init__(self, kernel: Tensor, boundary: str, shape: Shape) -> None:
        super().__init__(kernel, boundary)
        sides = [
            shape[dim] + (count - 1) * (boundary != "valid") for count, dim in by_dim(self.taps)
        ]
        self.extended = (slice(None), slice(None), *map(slice, sides))
        kept = (sides[dim] - count + 1 for count, dim in by_dim(self.taps))
        self.blurred = (slice(None), slice(None), *map(slice, kept))
        self.grid = [smooth_size(side) for side in sides]
        flipped = kernel.flip(tuple(range(2, kernel.ndim)))
        self.spectrum: Tensor = torch.fft.rfftn(flipped, self.grid)
        self.conjugate = self.spectrum.conj().resolve_conj()

    def forward(self, x: Tensor) -> Tensor:
        x = extend_all(x, self.taps, self.boundary)
        return filtered(x, self.conjugate, self.grid)[self.blurred]

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        x = filtered(y, self.spectrum, self.grid)[self.extended]
        return fold_all(x, self.taps, self.boundary)


def circular_spectrum(kernel: Tensor, sides: Sequence[int]) -> Tensor:
    """The half spectrum of a centred kernel that is wrapped round an image with these sides."""
    taps, dims = kernel.shape[-len(sides) :], tuple(range(-len(sides), 0))
    kernel = pad(kernel, [n for dim in dims[::-1] for n in (0, -taps[dim] % sides[dim])])
    for dim in dims:
        if taps[dim] > sides[dim]:
            kernel = kernel.unflatten(dim, (-1, sides[dim])).sum(dim - 1)
    spectrum: Tensor = torch.fft.rfftn(kernel.roll([-(n // 2) for n in taps], dims), dim=dims)
    return spectrum


def filtered(x: Tensor, spectrum: Tensor, grid: Sequence[int]) -> Tensor:
    """x, padded to `grid`, through the real filter that has this half spectrum."""
    if x.is_complex():
        return torch.complex(filtered(x.real, spectrum, grid), filtered(x.imag, spectrum, grid))
    result: Tensor = torch.fft.irfftn(torch.fft.rfftn(x, grid) * spectrum, grid)
    return result


def rank_one_factors(kernel: Tensor) -> list[Tensor] | None:
    """One line along each dimension, whose product is the kernel to rounding, if there are such."""
    dims = range(2, kernel.ndim)
    place = kernel.abs().flatten(2).argmax(2)[(..., *[None] * len(dims))]
    peak = [place // math.prod(kernel.shape[dim + 1 :]) % kernel.shape[dim] for dim in dims]
    lines = []
    for along in dims:
        line = kernel
        for dim in dims:
            line = line if dim == along else line.take_along_dim(peak[dim - 2], dim)
        lines.append(line)
    pivot = lines[-1].take_along_dim(peak[-1], -1)
    factors = [*(line / pivot for line in lines[:-1]), lines[-1]]
    rounding = 4 * (len(dims) - 1) * torch.finfo(kernel.dtype).eps * pivot.abs()
    return factors if bool(((kernel - math.prod(factors)).abs() <= rounding).all()) else None


def is_self_adjoint(factors: Sequence[Tensor], boundary: str) -> bool:
    """For a separable blur, with each factor's taps along the last dimension."""
    is_even = (t.shape[-1] % 2 == 1 and torch.equal(t, t.flip(-1)) for t in factors)
    return boundary in ("symmetric", "circular") and all(is_even)
