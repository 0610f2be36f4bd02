"""What is measured once on each whole image, so that all its tiles are treated alike."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.core.checks import readable
from torchdr.core.precision import product
from torchdr.imaging.guesses import ALL
from torchdr.imaging.measure.noise import (
    estimate_offset,
    noise_of_jpeg,
    noise_of_lone_photons,
    white_noise,
)

# No kernel is exact. Its error acts as noise of this share of the contrast, fitted on simulations.
KERNEL_ERROR = 0.016
# A limit of (0, 1) is dropped if the image passes it by so many times the noise, as noise does not.
_NOISES_BEYOND_A_LIMIT = 6.0
# The pixels of each plane that its mean and contrast are taken from, at most.
_MOST_SAMPLES = 2**18
# The squares of values beyond these leave too little room in float32.
_SINGLE_RANGE = (1e-10, 1e12)
# Stars and beads rise so many contrasts above the mean. Noise never does, and few photographs.
_LEAST_PEAK = 7


class Moments(NamedTuple):
    """Each is (B,), but for `covariance` between channels, (B, C, C)."""

    darkest: Tensor
    brightest: Tensor
    darkest_pair: Tensor
    """The least that two neighbours are both below. No blurred scene is dark in one pixel alone."""
    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, images: Tensor, seen: Tensor | None) -> "Moments":
        """Pixels that were not `seen` must have been filled in from the others."""
        stride = math.ceil(math.sqrt(images[0, 0].numel() / _MOST_SAMPLES))
        pixels, dims = images[..., ::stride, ::stride].flatten(2), tuple(range(1, images.ndim))
        means, covariance = _moments(
            pixels, None if seen is None else seen[..., ::stride, ::stride]
        )
        pairs = images[..., 1::2].maximum(images[..., :-1:2]) if images.shape[-1] > 1 else images
        ends = images.amin(dims), images.amax(dims), pairs.amin(dims)
        return cls(*ends, means.mean((1, 2)), covariance)

    @classmethod
    def joined(cls, pieces: Sequence[tuple["Moments", float]]) -> "Moments":
        """Those of an image, from those of its pieces and their numbers of pixels."""
        low, high, pair, means, covariances = map(
            torch.stack, zip(*(a for a, _ in pieces), strict=True)
        )
        shares = means.new_tensor([count for _, count in pieces])[:, None]
        mean = (means * (shares := shares / shares.sum())).sum(0)
        spreads = covariances + (means - mean).square()[..., None, None]
        return cls(
            low.amin(0),
            high.amax(0),
            pair.amin(0),
            mean,
            (shares[..., None, None] * spreads).sum(0),
        )

    def needs_double(self) -> bool:
        if self.mean.dtype == torch.float64 or not readable(self.mean):
            return False
        least, most = _SINGLE_RANGE
        return any(
            0 < n < least or n > most for n in self.brightest.maximum(-self.darkest).tolist()
        )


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
    seams: Tensor
    """The noise that the seams of a JPEG stand for, or 0 if it is less than the other noise."""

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

    @property
    def counts(self) -> Tensor:
        """The mean above the pedestal."""
        return (self.brightness - self.pedestal).maximum(1e-3 * self.contrast)

    @property
    def is_peaky(self) -> Tensor:
        return _is_peaky(self.brightest, self.mean, self.contrast)

    def select(self, samples: slice | Tensor | list[int]) -> "Scene":
        return Scene(*(values[samples] for values in self))


def measure(
    images: Tensor,
    kernels: Tensor,
    noise: Tensor | None,
    bounds: tuple[float, float] | None,
    seen: Tensor | None = None,
    moments: Moments | None = None,
    kernel_error: float = KERNEL_ERROR,
    *,
    photons: bool = False,
    white: bool | None = None,
    guesses: frozenset[str] = ALL,
) -> Scene:
    """Measure each image or volume by itself, so that its batch cannot change its result.

    `white` says whether 1 is the top of the range, if that is known.
    """
    low, high, low_pair, mean, covariance = moments or Moments.of(images, seen)
    slices, size = images.flatten(1, -3), high.maximum(-low)
    # Across a slice, a volume is no sharper than its projection.
    across = kernels.sum(2) if kernels.ndim > 4 else kernels
    seen = None if seen is None else seen.expand_as(images).flatten(1, -3)
    least = (
        (1e-3 * (high - low))
        .maximum(8 * torch.finfo(size.dtype).eps * size)
        .masked_fill(size == 0, 1e-6)
    )
    contrast = covariance.diagonal(0, 1, 2).mean(1).maximum(least.square()).sqrt()
    black = seams = torch.zeros_like(low)
    if photons and "offset" in guesses:
        black = estimate_offset(slices, across, seen)
    if noise is None:
        noise = white_noise(slices, across, black.minimum(low) if photons else None, seen)
        if not photons and readable(high) and (is_peaky := _is_peaky(high, mean, contrast)).any():
            noise = noise.maximum(noise_of_lone_photons(slices, across) * is_peaky)
        if "jpeg" in guesses:
            seams = noise_of_jpeg(slices)
            seams = seams * (seams > noise)
        noise = with_kernel_error(noise.maximum(seams), contrast, kernel_error)
    noise = noise.maximum(1e-4 * contrast)
    lower, upper = (torch.full_like(low, end) for end in bounds or (-math.inf, math.inf))
    scene = Scene(noise, contrast, low, high, lower, upper, covariance, black, mean, seams)
    if bounds is not None:
        return scene
    leeway = _NOISES_BEYOND_A_LIMIT * noise
    has_floor = leeway.minimum(mean) >= -low_pair
    if white or (white is None and "white" in guesses):
        has_top = has_floor & (high <= 1 + leeway.clamp_max(0.6))
        # Sharpened stars rise far above the image's range, which only an 8-bit picture's limits.
        upper.masked_fill_(
            has_top if white else has_top & ~(scene.is_peaky & ~is_level_of_a_byte(high)), 1
        )
    return scene._replace(lower=black if photons else lower.masked_fill_(has_floor, 0))


def is_level_of_a_byte(value: Tensor) -> Tensor:
    return (255 * value - (255 * value).round()).abs() < 1e-4


def _is_peaky(brightest: Tensor, mean: Tensor, contrast: Tensor) -> Tensor:
    return brightest > mean + _LEAST_PEAK * contrast


def _moments(pixels: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
    """The means of (B, C, N) pixels, and the covariance between channels."""
    if seen is None:
        centred = pixels - (means := pixels.mean(2, keepdim=True))
        return means, product(centred, centred.mT) / pixels.shape[2]
    weights = seen.flatten(2).any(1, keepdim=True).to(pixels) + torch.finfo(pixels.dtype).eps
    weights = weights / weights.sum(2, keepdim=True)
    centred = pixels - (means := (pixels * weights).sum(2, keepdim=True))
    return means, product(centred * weights, centred.mT)


def with_kernel_error(noise: Tensor, contrast: Tensor, share: float = KERNEL_ERROR) -> Tensor:
    return noise.hypot(share * contrast)
