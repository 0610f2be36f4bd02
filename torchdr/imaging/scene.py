"""What is measured once on each whole image, so that all its tiles are treated alike."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.imaging.noise import estimate_noise

# No kernel is exact. Its error acts as noise of about this share of the contrast.
_KERNEL_ERROR = 0.016
_NOISE_REACH = 6.0
_MOST_SAMPLES = 2**20


class Scene(NamedTuple):
    """Each is (B,), in the image's units, but for `covariance` between channels, (B, C, C)."""

    noise: Tensor
    contrast: Tensor
    brightness: Tensor
    lower: Tensor
    upper: Tensor
    covariance: Tensor

    @property
    def noisiness(self) -> Tensor:
        return self.noise / self.contrast

    def select(self, samples: slice) -> "Scene":
        return Scene(*(values[samples] for values in self))


def measure(
    images: Tensor,
    kernels: Tensor,
    noise: Tensor | None,
    bounds: tuple[float, float] | None,
    photons: bool,
) -> Scene:
    """Measure each sample by itself, so that its batch cannot change its result."""
    noises = [None] * len(images) if noise is None else noise.unbind()
    rows = [
        _measure_one(image, kernel, given, bounds, photons)
        for image, kernel, given in zip(
            images, kernels.expand(len(images), -1, -1, -1), noises, strict=True
        )
    ]
    return Scene(*(torch.stack(column) for column in zip(*rows, strict=True)))


def _measure_one(
    image: Tensor,
    kernel: Tensor,
    noise: Tensor | None,
    bounds: tuple[float, float] | None,
    photons: bool,
) -> Scene:
    stride = math.ceil(math.sqrt(image[0].numel() / _MOST_SAMPLES))
    pixels = image[:, ::stride, ::stride].flatten(1)
    covariance = torch.atleast_2d(pixels.cov(correction=0))
    low, high = image.aminmax()
    size = high.abs().maximum(low.abs())
    contrast = covariance.diagonal().mean().sqrt().maximum(1e-3 * (high - low))
    contrast = contrast.maximum(1e-6 * torch.where(size > 0, size, 1))
    if noise is None:
        noise = estimate_noise(image, kernel, photons=photons).hypot(_KERNEL_ERROR * contrast)
    noise = noise.maximum(1e-4 * contrast)
    if bounds is None:
        # Each end of [0, 1] is enforced if the image keeps to it, give or take its noise.
        reach = _NOISE_REACH * noise.clamp_max(0.1)
        lower = torch.where((low >= -reach) & (image.mean() >= -low), 0.0, -math.inf)
        upper = torch.where((high <= 1 + reach) & (lower == 0), 1.0, math.inf)
    else:
        lower, upper = (image.new_full((), bound) for bound in bounds)
    brightness = pixels.mean().maximum(1e-3 * contrast)
    return Scene(noise, contrast, brightness, lower.to(image), upper.to(image), covariance)
