"""An observation inside a larger periodic canvas, whose unobserved margin is unknown.

A photograph's border pixels hold light from outside the frame. Solving for the canvas leaves that
light free, so nothing rings, and the blur is still a product in the Fourier domain.
"""

import math

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchdr.core.batch import per_sample
from torchdr.core.component import Component
from torchdr.core.linalg import conjugate_gradient, smooth_size

# Pixels between opposite margins, so that their difference does not ring into the frame.
_GAP = 16
_MARGIN_STEPS = 40


class Canvas(Component):
    """Holds (B, C, H, W) observations and their (B or 1, C or 1, h, w) kernels.

    A `quick` canvas, for training, has no gap and fits its margin in half the steps.
    """

    observed: Tensor
    outside: Tensor
    spectrum: Tensor
    power: Tensor

    def __init__(self, observed: Tensor, kernel: Tensor, quick: bool = False) -> None:
        super().__init__()
        (height, width), (rows, columns) = observed.shape[-2:], kernel.shape[-2:]
        gap, self.steps = (0, _MARGIN_STEPS // 2) if quick else (_GAP, _MARGIN_STEPS)
        self.size = (
            smooth_size(height + rows - 1 + gap, 4),
            smooth_size(width + columns - 1 + gap, 4),
        )
        # Near the middle, but on the network's grid of 4, so that tiles agree with the whole.
        top, left = (self.size[0] - height + 3) // 8 * 4, (self.size[1] - width + 3) // 8 * 4
        self.window = (..., slice(top, top + height), slice(left, left + width))
        self.padding = (left, self.size[1] - width - left, top, self.size[0] - height - top)
        padded = torch.nn.functional.pad(
            kernel, (0, self.size[1] - columns, 0, self.size[0] - rows)
        )
        spectrum = rfft2(padded.roll((-(rows // 2), -(columns // 2)), (-2, -1)))
        self.store("observed", self.embed(observed))
        self.store("outside", 1 - self.embed(observed.new_ones(height, width)))
        self.store("spectrum", spectrum)
        self.store("power", spectrum.real.square() + spectrum.imag.square())

    def embed(self, image: Tensor) -> Tensor:
        return torch.nn.functional.pad(image, self.padding)

    def crop(self, x: Tensor) -> Tensor:
        return x[self.window]

    def blurred(self, spectrum: Tensor) -> Tensor:
        return irfft2(spectrum * self.spectrum, self.size)

    def fit(self, spectrum: Tensor, reach: Tensor, margin: Tensor) -> Tensor:
        """The spectrum of argmin ½‖p − x‖² + ½ reach·‖Kp − b‖², with b = `margin` outside."""
        target = rfft2(torch.addcmul(self.observed, self.outside, margin))
        damping = 1 / (1 + reach * self.power)
        return torch.addcmul(spectrum * damping, target, self.spectrum.conj() * (reach * damping))

    def extended(self) -> Tensor:
        """The observation, with the margin running straight from each edge to the opposite one."""
        image = self.crop(self.observed)
        for dim, before in ((-2, self.padding[2]), (-1, self.padding[0])):
            gap = self.size[dim] - image.shape[dim]
            ramp = torch.arange(1, gap + 1, dtype=image.dtype, device=image.device) / (gap + 1)
            last, first = image.narrow(dim, -1, 1), image.narrow(dim, 0, 1)
            bridge = last + (first - last) * (ramp[:, None] if dim == -2 else ramp)
            image = torch.cat([image, bridge], dim).roll(before, dim)
        return image

    def wiener(self, smoothing: Tensor) -> Tensor:
        """argmin ‖Kx − b‖² + smoothing·‖∇x‖², with the margin of b that fits best."""
        guess = self.extended()
        rows, columns = laplacian(self.size, guess)
        penalty = per_sample(smoothing, guess) * (rows[:, None] + columns)
        denominator = self.power + penalty
        cost = penalty / denominator

        def slope(target: Tensor) -> Tensor:
            return self.outside * irfft2(rfft2(target) * cost, self.size)

        change = conjugate_gradient(slope, -slope(guess), torch.zeros_like(guess), self.steps)
        return irfft2(rfft2(guess + change) * self.spectrum.conj() / denominator, self.size)


def laplacian(size: tuple[int, int], like: Tensor) -> tuple[Tensor, Tensor]:
    """The spectrum of ∇*∇ is the sum of these: one for each row, and one for each column."""
    rows, columns = (
        4 * (math.pi * frequencies(side, dtype=like.dtype, device=like.device)).sin().square()
        for frequencies, side in zip((torch.fft.fftfreq, torch.fft.rfftfreq), size, strict=True)
    )
    return rows, columns
