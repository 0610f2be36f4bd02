"""Orthogonal wavelet transforms of images and volumes of any size."""

import math
from functools import reduce

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single
from torchdr.core.checks import check_count
from torchdr.operators.base import Orthogonal, Shape, exactly

_ROOT_HALF = math.sqrt(0.5)


class _Pyramid(Orthogonal):
    """Splits the last `dims` dimensions level by level, with the coarsest band first.

    An odd side keeps its last sample in the low band, so the transform is orthogonal at any size.
    """

    dims = 2

    def __init__(self, levels: int, dims: int) -> None:
        super().__init__()
        check_count("levels", levels)
        check_count("dims", dims)
        self.levels, self.dims = levels, dims

    def analyse(self, even: Tensor, odd: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """The low and high bands, from the samples at even and at odd positions along `dim`."""
        raise NotImplementedError

    def synthesise(self, low: Tensor, high: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim <= self.dims:
            raise ValueError(f"wavelets need a batch of images, not shape {tuple(x.shape)}")
        dims = range(-self.dims, 0)
        y = reduce(self._split, dims, _workable(x))
        for level in range(1, self.levels):
            coarse = self._corner(y, level)
            coarse.copy_(reduce(self._split, dims, coarse))
        return y.to(x.dtype)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        x, dims = _workable(y).clone(), range(-self.dims, 0)[::-1]
        for level in range(self.levels - 1, 0, -1):
            coarse = self._corner(x, level)
            coarse.copy_(reduce(self._merge, dims, coarse))
        return reduce(self._merge, dims, x).to(y.dtype)

    def _corner(self, pyramid: Tensor, level: int) -> Tensor:
        """The low band after so many levels."""
        for dim in range(-self.dims, 0):
            pyramid = pyramid.narrow(dim, 0, (pyramid.shape[dim] + 2**level - 1) // 2**level)
        return pyramid

    def _split(self, x: Tensor, dim: int) -> Tensor:
        pairs, unpaired = divmod(x.shape[dim], 2)
        paired, *last = x.split_with_sizes([2 * pairs, 1], dim) if unpaired else [x]
        even, odd = torch.unflatten(paired, dim, (pairs, 2)).unbind(dim)
        low, high = self.analyse(even, odd, dim)
        return torch.cat([low, *last, high], dim)

    def _merge(self, y: Tensor, dim: int) -> Tensor:
        pairs, unpaired = divmod(y.shape[dim], 2)
        low, last, high = y.split_with_sizes([pairs, unpaired, pairs], dim)
        paired = torch.stack(self.synthesise(low, high, dim), dim).flatten(dim - 1, dim)
        return torch.cat([paired, last], dim) if unpaired else paired


class Haar(_Pyramid):
    """The orthonormal Haar transform, in PyWavelets' layout. The shape is unchanged.

    Args:
        levels: How often the low band is split.
        dims: How many of the last dimensions are transformed.

    Example:
        >>> op.Haar(levels=1)(torch.ones(1, 2, 2)).abs().round()
        tensor([[[2., 0.],
                 [0., 0.]]])
    """

    def __init__(self, levels: int = 4, dims: int = 2) -> None:
        super().__init__(levels, dims)

    def analyse(self, even: Tensor, odd: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """(even + odd)/√2 and (even − odd)/√2. This is its own inverse."""
        scaled = even * _ROOT_HALF
        return scaled.add(odd, alpha=_ROOT_HALF), scaled.sub(odd, alpha=_ROOT_HALF)

    synthesise = analyse  # type: ignore[assignment]


class Wavelet(_Pyramid):
    """An orthogonal wavelet transform: PyWavelets' "periodization" mode. The shape is unchanged.

    Args:
        name: An orthogonal wavelet of PyWavelets, such as "db4" or "sym8".
        levels: How often the low band is split.
        dims: How many of the last dimensions are transformed.

    Example:
        >>> op.Wavelet("db2", levels=2)(torch.ones(1, 4, 4))[0, 0, 0].round()
        tensor(4.)
    """

    def __init__(self, name: str = "db4", levels: int = 4, dims: int = 2) -> None:
        import pywt

        super().__init__(levels, dims)
        wavelet = pywt.Wavelet(name)
        self.low_taps, self.high_taps = tuple(wavelet.rec_lo), tuple(wavelet.rec_hi)
        # PyWavelets calls the discrete Meyer wavelet orthogonal, but its taps only nearly are.
        if not wavelet.orthogonal or abs(math.hypot(*self.low_taps) - 1) > 1e-9:
            raise ValueError(f"wavelet {name!r} is not orthogonal; use a 'db', 'sym' or 'coif' one")

    def norm_bound(self, shape: Shape) -> Tensor:
        return exactly(1 + 1e-9)  # The symlets' taps are tabulated to about eleven digits.

    def analyse(self, even: Tensor, odd: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        phases, low, high = (even, odd), torch.zeros_like(even), torch.zeros_like(even)
        for shift, phase, low_tap, high_tap in self._taps():
            shifted = phases[phase].roll(-shift, dim)
            low, high = low.add(shifted, alpha=low_tap), high.add(shifted, alpha=high_tap)
        return low, high

    def synthesise(self, low: Tensor, high: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        phases = [torch.zeros_like(low)] * 2
        for shift, phase, low_tap, high_tap in self._taps():
            phases[phase] = phases[phase] + (low_tap * low + high_tap * high).roll(shift, dim)
        return phases[0], phases[1]

    def _taps(self) -> list[tuple[int, int, float, float]]:
        """Each pair of taps, after the shift and the phase of the sample that it reads."""
        first = 1 - len(self.low_taps) // 2
        pairs = enumerate(zip(self.low_taps, self.high_taps, strict=True), first)
        return [(index // 2, index % 2, low, high) for index, (low, high) in pairs]


def _workable(x: Tensor) -> Tensor:
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"wavelets need floating-point images, not {x.dtype}")
    return at_least_single(x)
