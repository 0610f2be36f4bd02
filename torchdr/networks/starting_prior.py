"""The default prior of a reconstruction network, which is useful before it has been trained."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchdr.core.batch import per_sample
from torchdr.core.checks import check_count
from torchdr.functions import TotalVariation
from torchdr.networks.priors import Prior

# Adam moves a parameter by about its learning rate, too slowly for the logarithm of a weight.
LOG_RATE = 10.0
_WIDTH = 24
_BLOCK = 5
_TV_STEPS = 4
_TV_WEIGHT = 0.07


class StartingPrior(nn.Module):
    """A little total variation, then shrinkage in sliding cosine blocks, then a U-Net.

    The U-Net starts as the identity. Images of any size have up to `channels` channels, and
    values of about 4. A volume is taken slice by slice.
    """

    def __init__(self, channels: int, threshold: float, width: int | None = None) -> None:
        super().__init__()
        check_count("width", width := _WIDTH if width is None else width)
        self.threshold = threshold
        self.variation = TotalVariation(torch.tensor(_TV_WEIGHT), max_iter=_TV_STEPS)
        self.raw_variation = nn.Parameter(torch.zeros(()))
        self.raw_thresholds = nn.Parameter(torch.zeros(_BLOCK**2 - 1, 1, 1))
        self.register_buffer("cosines", _cosine_filters(), persistent=False)
        self.network = Prior(width, 4 * width // 3, channels)

    def forward(
        self, x: Tensor, noisiness: Tensor, carried: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        rows, columns = x.shape[-2:] if x.ndim > 3 else (1, x.shape[-1])
        slices = x.reshape(*x.shape[:2], -1, rows, columns).transpose(1, 2)
        images = slices.flatten(0, 1).to(self.raw_thresholds.dtype)
        step = per_sample((LOG_RATE * self.raw_variation).exp(), images)
        images = self._shrunk(self.variation.prox(images, step))
        padded = functional.pad(images, (0, -columns % 4, 0, -rows % 4), mode="replicate")
        noisiness = noisiness.to(images).repeat_interleave(slices.shape[1])
        result, carried = self.network(padded, noisiness, carried)
        result = result[..., :rows, :columns].unflatten(0, slices.shape[:2]).transpose(1, 2)
        return result.reshape(x.shape).to(x.dtype), carried

    def _shrunk(self, images: Tensor) -> Tensor:
        """Take away the coefficients that are small in all channels."""
        filters = self.get_buffer("cosines")
        planes = functional.pad(images.flatten(0, 1)[:, None], (_BLOCK - 1,) * 4, mode="replicate")
        parts = functional.conv2d(planes, filters).to(images).unflatten(0, images.shape[:2])
        limits = (self.threshold * (LOG_RATE * self.raw_thresholds).exp()).square()
        small = parts * (limits / (limits + parts.square().sum(1, keepdim=True))).square()
        removed = functional.conv2d(small.flatten(0, 1), filters.transpose(0, 1).flip(2, 3))
        return images - removed.view_as(images) / _BLOCK**2


def _cosine_filters() -> Tensor:
    """The orthonormal DCT basis of a block, without the constant."""
    index = torch.arange(_BLOCK)
    lines = functional.normalize((math.pi * (index + 0.5) * index[:, None] / _BLOCK).cos(), dim=1)
    return torch.einsum("ai,bj->abij", lines, lines).flatten(0, 1)[1:, None]
