"""The power spectra of small windows of a grey image, and what a blur does to them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchdr.core.linalg import laplacian
from torchdr.core.precision import product
from torchdr.core.tables import tabulated

WINDOW = 32
STRIDE = 16
# In cycles a pixel. The window smears lower frequencies, and aliasing spoils higher ones.
_LOWEST_FREQUENCY = 1.9 / WINDOW
_HIGHEST_FREQUENCY = 0.43


def reduced(image: Tensor, factor: int) -> Tensor:
    """An (H, W) image at a `factor`th of its size."""
    if factor == 1:
        return image
    whole = image[None, None, : len(image) // factor * factor, : image.shape[1] // factor * factor]
    return interpolate(whole, scale_factor=1 / factor, mode="bicubic", antialias=True)[0, 0]


def windows(image: Tensor) -> Tensor:
    """(rows, columns, WINDOW + 1, WINDOW + 1): overlapping views of an (H, W) image."""
    return image.unfold(0, WINDOW + 1, STRIDE).unfold(1, WINDOW + 1, STRIDE)


def power(patches: Tensor) -> Tensor:
    """(N, F): the periodogram of the gradient of each of N `windows`."""
    taper = _taper(patches)
    slopes = torch.stack([patches.diff(dim=1)[..., :-1], patches.diff(dim=2)[:, :-1]])
    spectra = torch.view_as_real(torch.fft.rfft2(slopes * taper[:, None] * taper))
    return _in_band(spectra.square().sum((0, -1)))


def of_white_noise(like: Tensor) -> Tensor:
    """(F,): the `power` of noise with a variance of 1."""
    return _in_band(laplacian((WINDOW, WINDOW), like))


def passed(kernels: Tensor, factor: int) -> Tensor:
    """(K, F): the share of the `power` that each of (K, h, w) kernels leaves, once `reduced`."""
    count = WINDOW * (1 + math.ceil(max(kernels.shape[1:]) / factor / WINDOW))
    down, across = (_waves(kernels, side, count, factor) for side in kernels.shape[1:])
    spectra = torch.view_as_real(product(down, kernels.to(down), across.T))
    leakage = _leakage(kernels, count)
    return _in_band(product(leakage, spectra.square().sum(-1), leakage[: WINDOW // 2 + 1].T))


def passed_by_gaussian(like: Tensor, sigma: float) -> Tensor:
    """(F,): the same for a narrow Gaussian."""
    return (-((2 * math.pi * sigma * _in_band(_frequency(like))) ** 2)).exp()


def _in_band(half_spectra: Tensor) -> Tensor:
    return half_spectra.flatten(-2).index_select(-1, _band(half_spectra))


@tabulated
def _frequency(like: Tensor) -> Tensor:
    line = torch.fft.fftfreq(WINDOW, dtype=like.dtype, device=like.device)
    return line[:, None].hypot(line[: WINDOW // 2 + 1])


@tabulated
def _band(like: Tensor) -> Tensor:
    frequency = _frequency(torch.empty(0, device="cpu"))
    counts = (frequency > _LOWEST_FREQUENCY) & (frequency < _HIGHEST_FREQUENCY)
    counts[WINDOW // 2 :, 0] = False  # These mirror the first half of their column.
    return counts.flatten().nonzero()[:, 0].to(like.device)


@tabulated
def _taper(like: Tensor) -> Tensor:
    """Hann's window, of norm 1."""
    places = torch.arange(WINDOW, dtype=like.dtype, device=like.device) + 0.5
    taper = (math.pi / WINDOW * places).sin().square()
    return taper / taper.norm()


def _waves(like: Tensor, side: int, count: int, factor: int) -> Tensor:
    """(count, side): the Fourier transform, at the frequencies that a reduced image keeps."""
    frequencies = torch.fft.fftfreq(count, factor, dtype=like.dtype, device=like.device)
    return (-2j * math.pi * frequencies[:, None] * torch.arange(side, device=like.device)).exp()


@tabulated
def _leakage(like: Tensor, count: int) -> Tensor:
    """(WINDOW, count): how the taper mixes finely spaced frequencies into each of its own."""
    response = torch.fft.fft(_taper(like), count).abs().square() / count
    return torch.stack([response.roll(i * count // WINDOW) for i in range(WINDOW)])
