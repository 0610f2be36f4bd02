"""What is measured once on each whole image, so that all its tiles are treated alike."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.imaging.measure.noise import estimate_noise, estimate_offset

# No kernel is exact. Its error acts as noise of this share of the contrast, fitted on simulations.
KERNEL_ERROR = 0.016
# A limit of (0, 1) is dropped if the image passes it by so many times the noise, as noise does not.
_NOISES_BEYOND_A_LIMIT = 6.0
# The pixels of each plane that its mean and contrast are taken from, at most.
_MOST_SAMPLES = 2**18


class Scene(NamedTuple):
    """Each is (B,), in the image's units, but for `covariance` between channels, (B, C, C)."""

    noise: Tensor
    contrast: Tensor
    darkest: Tensor
    brightest: Tensor
    lower: Tensor
    upper: Tensor
    covariance: Tensor
    black: Tensor
    """The level of no light: 0, or a camera's offset."""
    mean: Tensor

    @property
    def pedestal(self) -> Tensor:
        """What to subtract so that the image is like counts. Read noise reaches below black."""
        return self.black.minimum(self.darkest)

    @property
    def brightness(self) -> Tensor:
        return self.mean.maximum(1e-3 * self.contrast)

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
    seen: Tensor | None = None,
    kernel_error: float = KERNEL_ERROR,
) -> Scene:
    """Measure each image or volume by itself, so that its batch cannot change its result.

    Pixels that were not `seen` must have been filled in from the others.
    """
    stride = math.ceil(math.sqrt(images[0, 0].numel() / _MOST_SAMPLES))
    slices = images.flatten(1, -3)
    # Across a slice, a volume is no sharper than its projection.
    across = kernels.sum(2) if kernels.ndim > 4 else kernels
    pixels = images[..., ::stride, ::stride].flatten(2)
    means, covariance = _moments(pixels, None if seen is None else seen[..., ::stride, ::stride])
    mean, low, high = means.mean((1, 2)), slices.amin((1, 2, 3)), slices.amax((1, 2, 3))
    seen = None if seen is None else seen.expand_as(images).flatten(1, -3)
    size = high.maximum(-low)
    least = (1e-3 * (high - low)).maximum(1e-6 * size.masked_fill(size == 0, 1))
    contrast = covariance.diagonal(0, 1, 2).mean(1).maximum(least.square()).sqrt()
    black = estimate_offset(slices, across, seen) if photons else torch.zeros_like(low)
    if noise is None:
        pedestal = black.minimum(low) if photons else None
        noise = with_kernel_error(
            estimate_noise(slices, across, pedestal, seen), contrast, kernel_error
        )
    noise = noise.maximum(1e-4 * contrast)
    if bounds is None:
        leeway = _NOISES_BEYOND_A_LIMIT * (noise.clamp_max(0.1) if has_white else noise)
        has_floor = leeway.minimum(mean) >= -low
        lower = torch.full_like(low, -math.inf).masked_fill_(has_floor, 0)
        upper = torch.full_like(low, math.inf)
        if has_white:
            upper.masked_fill_(has_floor & (high <= 1 + leeway), 1)
        lower = black if photons else lower
    else:
        lower, upper = (torch.full_like(low, bound) for bound in bounds)
    return Scene(noise, contrast, low, high, lower, upper, covariance, black, mean)


def _moments(pixels: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    """The means of (B, C, N) pixels, and the covariance between channels."""
    if seen is None:
        centred = pixels - (means := pixels.mean(2, keepdim=True))
        return means, centred @ centred.mT / pixels.shape[2]
    weights = seen.flatten(2).any(1, keepdim=True).to(pixels) + torch.finfo(pixels.dtype).eps
    weights = weights / weights.sum(2, keepdim=True)
    centred = pixels - (means := (pixels * weights).sum(2, keepdim=True))
    return means, centred * weights @ centred.mT


def with_kernel_error(noise: Tensor, contrast: Tensor, share: float = KERNEL_ERROR) -> Tensor:
    return noise.hypot(share * contrast)
