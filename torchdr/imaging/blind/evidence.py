"""Judging an estimated kernel against the (1, 1, H, W) image that it came from."""

import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn.functional import avg_pool2d

from torchdr.core.batch import ratio
from torchdr.core.linalg import laplacian
from torchdr.imaging import kernels
from torchdr.operators import Blur, Gradient

_SPECTRAL_SLOPES = (0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
_FITTING_STEPS = 25
# An estimate's zeros are not exact.
_LEAST_POWER = 3e-4


def likelihood(image: Tensor, kernel: Tensor) -> float:
    """How well a power law, blurred by the kernel, plus white noise fits the image's spectrum.

    It is Whittle's log-likelihood for each frequency. A right kernel has the spectrum's dips.
    """
    size = (image.shape[2], image.shape[3])
    down, across = (torch.hann_window(side).to(image).sqrt() for side in size)
    power = rfft2((image[0, 0] - image.mean()) * down[:, None] * across).abs().square()
    squares = laplacian(size, image)
    counted = squares > 0.002  # The window spreads the lowest frequencies.
    power, squares, passed = (
        each[counted] for each in (power, squares, rfft2(kernel, size).abs().square())
    )
    power = (power / power.mean()).clamp_min(1e-12)
    signal = (passed + _LEAST_POWER) * squares ** -power.new_tensor(_SPECTRAL_SLOPES)[:, None]
    signal = signal * (power / signal)[:, squares < 0.3].mean(1, keepdim=True)
    noise = power[squares > 4].quantile(0.5, interpolation="lower").expand(len(signal), 1)
    for _ in range(_FITTING_STEPS):
        inverse = 1 / (signal + noise)
        surprise = power * inverse * inverse
        signal = signal * ((surprise * signal).sum(1, True) / (inverse * signal).sum(1, True))
        noise = noise * surprise.sum(1, True) / inverse.sum(1, True)
    return -float(((signal + noise).log() + power / (signal + noise)).mean(1).min())


def crispness(image: Tensor) -> float:
    """By what factor a blur of one pixel flattens the steepest edges. It is about 2 if sharp."""
    softened = Blur(kernels.gaussian(7, 1.0))(image)
    given, soft = (
        _slopes(each, 3).topk(max(image.numel() // 200, 1)).values.mean()
        for each in (image, softened)
    )
    return float(ratio(given, soft))


def edge_spread(image: Tensor) -> float:
    """The mean slope over its root mean square. Sharp edges lower it, and ringing raises it."""
    slopes = _slopes(avg_pool2d(image, 2, 1), min(image.shape[2:]) // 16)
    return float(ratio(slopes.mean(), slopes.square().mean().sqrt()))


def radius(kernel: Tensor) -> float:
    """The root mean square distance of its light from the middle."""
    rows, columns = (torch.arange(side).to(kernel) - side // 2 for side in kernel.shape)
    return float((kernel * (rows[:, None].square() + columns.square())).sum().sqrt())


def _slopes(image: Tensor, border: int) -> Tensor:
    inner = slice(border, -border - 1)
    return Gradient()(image)[..., inner, inner].square().sum(1).sqrt().flatten()
