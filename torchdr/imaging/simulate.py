"""Blurring a sharp image as a camera would."""

import math

import torch
from torch import Tensor

from torchdr.operators import Blur


def simulate(
    image: Tensor, kernel: Tensor, noise: float, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """The observation of a (C, H, W) image in [0, 1], and the part of the image that it shows.

    The blur is not padded, so the border holds light from outside. The result has 8 bits.
    """
    if not 0 <= noise < math.inf:
        raise ValueError(f"noise must be finite and not negative, not {noise}")
    blurred = Blur(kernel, "valid")(image[None])[0]
    blurred = blurred + noise * torch.randn(blurred.shape, generator=generator).to(blurred)
    top, left = ((size - 1) // 2 for size in kernel.shape[-2:])
    sharp = image[:, top : top + blurred.shape[1], left : left + blurred.shape[2]]
    return (255 * blurred.clamp(0, 1)).round() / 255, sharp
