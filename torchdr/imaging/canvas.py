"""An observation inside a larger periodic canvas, whose unobserved margin is unknown.

A photograph's border pixels hold light from outside the frame. Solving for the canvas leaves that
light free, so nothing rings, and the blur is still a product in the Fourier domain.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.fft import irfftn, rfftn
from torch.nn.functional import pad

from torchdr.core.batch import per_sample, squared
from torchdr.core.linalg import conjugate_gradient, laplacian, smooth_size
from torchdr.operators._blur_methods import circular_spectrum

# Pixels between opposite margins, so that their difference does not ring into the frame.
_GAP = 16
_MARGIN_STEPS = 40


class Canvas:
    """Holds (B, C, ...) images or volumes, and their (B or 1, C or 1, ...) kernels.

    A `quick` canvas has no gap, and fits its margin in half the steps. Volumes always get one.
    """

    def __init__(self, observed: Tensor, kernel: Tensor, quick: bool = False) -> None:
        sides, taps = observed.shape[2:], kernel.shape[2:]
        is_quick = quick or len(sides) > 2
        gap, self.steps = (0, _MARGIN_STEPS // 2) if is_quick else (_GAP, _MARGIN_STEPS)
        self.dims = tuple(range(-len(sides), 0))
        self.size = tuple(smooth_size(sides[d] + taps[d] - 1 + gap, 4) for d in self.dims)
        # Near the middle, but on the network's grid of 4, so that tiles agree with the whole.
        starts = [(self.size[d] - sides[d] + 3) // 8 * 4 for d in self.dims]
        self.window: tuple[Any, ...] = (
            ...,
            *(slice(starts[d], starts[d] + sides[d]) for d in self.dims),
        )
        self.padding = [
            n for d in self.dims[::-1] for n in (starts[d], self.size[d] - sides[d] - starts[d])
        ]
        self.image, self.kernel = observed, kernel

    @functools.cached_property
    def observed(self) -> Tensor:
        """The image, with zeros around it."""
        return self.embed(self.image)

    @functools.cached_property
    def inside(self) -> Tensor:
        return self.embed(self.image.new_ones(self.image.shape[2:]))

    @functools.cached_property
    def outside(self) -> Tensor:
        return 1 - self.inside

    @functools.cached_property
    def spectrum(self) -> Tensor:
        return circular_spectrum(self.kernel, self.size)

    @functools.cached_property
    def power(self) -> Tensor:
        return squared(self.spectrum)

    def transform(self, x: Tensor) -> Tensor:
        spectrum: Tensor = rfftn(x, self.size)
        return spectrum

    def image_of(self, spectrum: Tensor) -> Tensor:
        x: Tensor = irfftn(spectrum, self.size)
        return x

    def embed(self, image: Tensor) -> Tensor:
        return pad(image, self.padding)

    def crop(self, x: Tensor) -> Tensor:
        return x[self.window]

    def blurred(self, spectrum: Tensor) -> Tensor:
        return self.image_of(spectrum * self.spectrum)

    def fit(self, spectrum: Tensor, reach: Tensor, margin: Tensor) -> Tensor:
        """The spectrum of argmin ½‖p − x‖² + ½ reach·‖Kp − b‖², with b = `margin` outside."""
        target = self.transform(torch.addcmul(self.observed, self.outside, margin))
        damping = 1 / (1 + reach * self.power)
        return torch.addcmul(spectrum * damping, target, self.spectrum.conj() * (reach * damping))

    def extended(self) -> Tensor:
        """The observation, with the margin running straight from each edge to the opposite one."""
        image = self.image
        for dim in self.dims:
            gap = self.size[dim] - image.shape[dim]
            ramp = torch.arange(1, gap + 1, dtype=image.dtype, device=image.device) / (gap + 1)
            last, first = image.narrow(dim, -1, 1), image.narrow(dim, 0, 1)
            bridge = last + (first - last) * ramp.view(-1, *[1] * (-1 - dim))
            image = torch.cat([image, bridge], dim).roll(self.window[dim].start, dim)
        return image

    def wiener(self, smoothing: Tensor) -> Tensor:
        """argmin ‖Kx − b‖² + smoothing·‖∇x‖², with the margin of b that fits best."""
        guess = self.extended()
        penalty = per_sample(smoothing, guess) * laplacian(self.size, guess)
        denominator = self.power + penalty
        cost = penalty / denominator

        def slope(target: Tensor) -> Tensor:
            return self.outside * self.image_of(self.transform(target) * cost)

        change = conjugate_gradient(slope, -slope(guess), torch.zeros_like(guess), self.steps)
        return self.image_of(self.transform(guess + change) * self.spectrum.conj() / denominator)
