"""What is measured once on each whole image, so that all its tiles are treated alike."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.imaging.noise import estimate_noise

# No kernel is exact. Its error acts as noise of about this share of the contrast.
_KERNEL_ERROR = 0.016
_NOISE_REACH = 6.0
_MOST_SAMPLES = 2**18


class Scene(NamedTuple):
    """Each is (B,), in the image's units, but for `covariance` between channels, (B, C, C)."""

    noise: Tensor
    contrast: Tensor
    brightness: Tensor
    darkest: Tensor
    brightest: Tensor
    lower: Tensor
    upper: Tensor
    covariance: Tensor

    @property
    def noisiness(self) -> Tensor:
        return self.noise / self.contrast

    def select(self, samples: slice | Tensor) -> "Scene":
        return Scene(*(values[samples] for values in self))


def measure(
    images: Tensor,
    kernels: Tensor,
    noise: Tensor | None,
    bounds: tuple[float, float] | None,
    *,
    photons: bool = False,
    has_white: bool = True,
) -> Scene:
    """Measure each sample by itself, so that its batch cannot change its result."""
    stride = math.ceil(math.sqrt(images[0, 0].numel() / _MOST_SAMPLES))
    pixels = images[..., ::stride, ::stride].flatten(2)
    means = pixels.mean(2, keepdim=True)
    centred, mean = pixels - means, means.mean((1, 2))
    covariance = centred @ centred.mT / pixels.shape[2]
    low, high = images.amin((1, 2, 3)), images.amax((1, 2, 3))
    size = high.abs().maximum(low.abs())
    least = (1e-3 * (high - low)).maximum(1e-6 * torch.where(size > 0, size, 1))
    contrast = covariance.diagonal(0, 1, 2).mean(1).maximum(least.square()).sqrt()
    if noise is None:
        noise = estimate_noise(images, kernels, photons=photons).hypot(_KERNEL_ERROR * contrast)
    noise = noise.maximum(1e-4 * contrast)
    if bounds is None:
        # A limit of (0, 1) is dropped if the image passes it by more than six times the noise.
        reach = _NOISE_REACH * (noise.clamp_max(0.1) if has_white else noise)
        lower = torch.where((low >= -reach) & (mean >= -low), 0.0, -math.inf).to(low)
        upper = torch.where((high <= 1 + reach) & (lower == 0) & has_white, 1.0, math.inf).to(low)
    else:
        lower, upper = (torch.full_like(low, bound) for bound in bounds)
    brightness = mean.maximum(1e-3 * contrast)
    return Scene(noise, contrast, brightness, low, high, lower, upper, covariance)
