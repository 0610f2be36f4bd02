"""Image quality, for (B, C, H, W) batches with one result for each sample."""

import torch
from torch import Tensor

from torchdr.core.batch import flat
from torchdr.imaging.kernels import gaussian
from torchdr.operators import Blur


def psnr(image: Tensor, reference: Tensor, peak: float = 1.0) -> Tensor:
    """The peak signal-to-noise ratio, in dB."""
    return 10 * torch.log10(peak**2 / flat(image - reference).square().mean(1))


def ssim(image: Tensor, reference: Tensor, peak: float = 1.0) -> Tensor:
    """The structural similarity of Wang et al. (2004), with their 11 × 11 Gaussian window."""
    window = Blur(gaussian(11, 1.5, dtype=torch.float64), boundary="valid")
    a, b = image.double() / peak, reference.double() / peak
    mean_a, mean_b = window(a), window(b)
    means, spread = mean_a * mean_b, mean_a.square() + mean_b.square()
    luminance = (2 * means + 0.01**2) / (spread + 0.01**2)
    structure = (2 * (window(a * b) - means) + 0.03**2) / (window(a * a + b * b) - spread + 0.03**2)
    return flat(luminance * structure).mean(1).to(image.dtype)
