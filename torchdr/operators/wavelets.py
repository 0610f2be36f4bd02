"""Orthogonal wavelet transforms of images of any size."""

import math

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single
from torchdr.core.checks import check_count
from torchdr.operators.base import Orthogonal, Shape, exactly

_ROOT_HALF = math.sqrt(0.5)


class _Pyramid(Orthogonal):
    """Splits the last two dimensions level by level, with the coarsest band at the top left.

    An odd side keeps its last sample in the low band, so the transform is orthogonal at any size.
    """

    def __init__(self, levels: int) -> None:
        super().__init__()
        check_count("levels", levels)
        self.levels = levels

    def analyse(self, even: Tensor, odd: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """The low and high bands, from the samples at even and at odd positions along `dim`."""
        raise NotImplementedError

    def synthesise(self, low: Tensor, high: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 3:
            raise ValueError(f"wavelets need a batch of images, not shape {tuple(x.shape)}")
        y = self._split(self._split(_workable(x), -2), -1)
        for level in range(1, self.levels):
            coarse = _corner(y, level)
            coarse.copy_(self._split(self._split(coarse, -2), -1))
        return y.to(x.dtype)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        x = _workable(y).clone()
        for level in range(self.levels - 1, 0, -1):
            coarse = _corner(x, level)
            coarse.copy_(self._merge(self._merge(coarse, -1), -2))
        return self._merge(self._merge(x, -1), -2).to(y.dtype)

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
    """The orthonormal Haar transform of the last two dimensions; the shape is unchanged."""

    def __init__(self, levels: int = 4) -> None:
        super().__init__(levels)

    def analyse(self, even: Tensor, odd: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """(even + odd)/√2 and (even − odd)/√2. This is its own inverse."""
        scaled = even * _ROOT_HALF
        return scaled.add(odd, alpha=_ROOT_HALF), scaled.sub(odd, alpha=_ROOT_HALF)

    synthesise = analyse  # type: ignore[assignment]


class Wavelet(_Pyramid):
    """An orthogonal wavelet transform, such as "db4" or "sym8", with a periodic border.

    The taps come from PyWavelets, and the result is that of its "periodization" mode.
    """

    def __init__(self, name: str = "db4", levels: int = 4) -> None:
        import pywt

        super().__init__(levels)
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


def _corner(pyramid: Tensor, level: int) -> Tensor:
    """The low band after so many levels."""
    height, width = ((side + 2**level - 1) // 2**level for side in pyramid.shape[-2:])
    return pyramid[..., :height, :width]
