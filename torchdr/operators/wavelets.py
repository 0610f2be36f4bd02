"""Orthogonal wavelet transforms of images of any size."""

import math

import torch
from torch import Tensor

from torchdr._batch import at_least_single
from torchdr._checks import check_count
from torchdr._forms import is_plain
from torchdr.operators import _haar
from torchdr.operators.base import Orthogonal, Shape, exactly


class _Pyramid(Orthogonal):
    """Splits the last two dimensions level by level, with the coarsest band at the top left.

    An odd side keeps its last sample in the low band, so the transform is orthogonal at any size.
    """

    def __init__(self, levels: int) -> None:
        super().__init__()
        check_count("levels", levels)
        self.levels = levels

    def analyse(self, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """The low and high bands along a dimension of even size."""
        raise NotImplementedError

    def synthesise(self, low: Tensor, high: Tensor, dim: int) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 3:
            raise ValueError(f"wavelets need a batch of images, not shape {tuple(x.shape)}")
        return self._decompose(_workable(x), self.levels).to(x.dtype)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return self._recompose(_workable(y), self.levels).to(y.dtype)

    def _decompose(self, x: Tensor, levels: int) -> Tensor:
        if levels == 0:
            return x
        top, bottom = self._split(x, -2)
        coarse, detail = self._split(top, -1)
        top = torch.cat([self._decompose(coarse, levels - 1), detail], -1)
        return torch.cat([top, torch.cat(self._split(bottom, -1), -1)], -2)

    def _recompose(self, y: Tensor, levels: int) -> Tensor:
        if levels == 0:
            return y
        top, bottom = _haar.halves(y, -2)
        coarse, detail = _haar.halves(top, -1)
        top = self._merge(self._recompose(coarse, levels - 1), detail, -1)
        return self._merge(top, self._merge(*_haar.halves(bottom, -1), -1), -2)

    def _split(self, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        size = x.shape[dim]
        if size < 2:
            return _haar.halves(x, dim)
        if size % 2 == 0:
            return self.analyse(x, dim)
        low, high = self.analyse(x.narrow(dim, 0, size - 1), dim)
        return torch.cat([low, x.narrow(dim, size - 1, 1)], dim), high

    def _merge(self, low: Tensor, high: Tensor, dim: int) -> Tensor:
        pairs = high.shape[dim]
        if pairs == 0:
            return low
        if pairs == low.shape[dim]:
            return self.synthesise(low, high, dim)
        even_part = self.synthesise(low.narrow(dim, 0, pairs), high, dim)
        return torch.cat([even_part, low.narrow(dim, pairs, 1)], dim)


class Haar(_Pyramid):
    """The orthonormal Haar transform of the last two dimensions; the shape is unchanged."""

    def __init__(self, levels: int = 4) -> None:
        super().__init__(levels)

    def analyse(self, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        return _butterfly(*x.unflatten(dim, (x.shape[dim] // 2, 2)).unbind(dim))

    def synthesise(self, low: Tensor, high: Tensor, dim: int) -> Tensor:
        return torch.stack(_butterfly(low, high), dim).flatten(dim - 1, dim)

    def _decompose(self, x: Tensor, levels: int) -> Tensor:
        if _haar.halves_evenly(x, levels) and torch.compiler.is_compiling():
            return _haar.decompose_fusibly(x, levels)
        if _haar.halves_evenly(x, levels) and is_plain(x):
            return _haar.decompose_in_place(x, levels)
        return super()._decompose(x, levels)

    def _recompose(self, y: Tensor, levels: int) -> Tensor:
        if _haar.halves_evenly(y, levels) and torch.compiler.is_compiling():
            return _haar.recompose_fusibly(y, levels)
        if _haar.halves_evenly(y, levels) and is_plain(y):
            return _haar.recompose_in_place(y, levels)
        return super()._recompose(y, levels)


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

    def analyse(self, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        phases = x.unflatten(dim, (x.shape[dim] // 2, 2)).unbind(dim)
        low = high = torch.zeros_like(phases[0])
        for shift, phase, low_tap, high_tap in self._taps():
            shifted = phases[phase].roll(-shift, dim)
            low, high = low.add(shifted, alpha=low_tap), high.add(shifted, alpha=high_tap)
        return low, high

    def synthesise(self, low: Tensor, high: Tensor, dim: int) -> Tensor:
        phases = [torch.zeros_like(low)] * 2
        for shift, phase, low_tap, high_tap in self._taps():
            phases[phase] = phases[phase] + (low_tap * low + high_tap * high).roll(shift, dim)
        return torch.stack(phases, dim).flatten(dim - 1, dim)

    def _taps(self) -> list[tuple[int, int, float, float]]:
        """Each pair of taps, after the shift and the phase of the sample that it reads."""
        first = 1 - len(self.low_taps) // 2
        pairs = enumerate(zip(self.low_taps, self.high_taps, strict=True), first)
        return [(index // 2, index % 2, low, high) for index, (low, high) in pairs]


def _workable(x: Tensor) -> Tensor:
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"wavelets need floating-point images, not {x.dtype}")
    return at_least_single(x)


def _butterfly(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return (a + b) * math.sqrt(0.5), (a - b) * math.sqrt(0.5)
