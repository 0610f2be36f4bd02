"""What is measured once on each whole image, so that all its tiles are treated alike."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.imaging.measure.noise import estimate_noise, estimate_offset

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
    black: Tensor
    """The level of no light: 0, or a camera's offset."""

    @property
    def pedestal(self) -> Tensor:
        """What to subtract so that the image is like counts. Read noise reaches below black."""
        return self.black.minimum(self.darkest)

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
    """Measure each image or volume by itself, so that its batch cannot change its result."""
    stride = math.ceil(math.sqrt(images[0, 0].numel() / _MOST_SAMPLES))
    slices = images.flatten(1, -3)
    # Across a slice, a volume is no sharper than its projection.
    across = kernels.sum(2) if kernels.ndim > 4 else kernels
    pixels = images[..., ::stride, ::stride].flatten(2)
    means = pixels.mean(2, keepdim=True)
    centred, mean = pixels - means, means.mean((1, 2))
    covariance = centred @ centred.mT / pixels.shape[2]
    low, high = slices.amin((1, 2, 3)), slices.amax((1, 2, 3))
    size = high.abs().maximum(low.abs())
    least = (1e-3 * (high - low)).maximum(1e-6 * torch.where(size > 0, size, 1))
    contrast = covariance.diagonal(0, 1, 2).mean(1).maximum(least.square()).sqrt()
    black = estimate_offset(slices, across) if photons else torch.zeros_like(low)
    if noise is None:
        pedestal = black.minimum(low) if photons else None
        noise = with_kernel_error(estimate_noise(slices, across, pedestal), contrast)
    noise = noise.maximum(1e-4 * contrast)
    if bounds is None:
        # A limit of (0, 1) is dropped if the image passes it by more than six times the noise.
        reach = _NOISE_REACH * (noise.clamp_max(0.1) if has_white else noise)
        lower = torch.where((low >= -reach) & (mean >= -low), 0.0, -math.inf).to(low)
        upper = torch.where((high <= 1 + reach) & (lower == 0) & has_white, 1.0, math.inf).to(low)
        lower = black if photons else lower
    else:
        lower, upper = (torch.full_like(low, bound) for bound in bounds)
    brightness = mean.maximum(1e-3 * contrast)
    return Scene(noise, contrast, brightness, low, high, lower, upper, covariance, black)


def with_kernel_error(noise: Tensor, contrast: Tensor) -> Tensor:
    return noise.hypot(_KERNEL_ERROR * contrast)
