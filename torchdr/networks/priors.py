"""Small networks that learn what images look like."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class Prior(nn.Module):
    """A residual U-Net at half and quarter resolution, which hands its features to the next."""

    def __init__(self, width: int, coarse_width: int) -> None:
        super().__init__()
        self.head = nn.Conv2d(1, width, 6, stride=2)
        self.noise_bias = nn.Parameter(torch.zeros(width))
        self.fine = _residual_branch(width)
        self.down = nn.Conv2d(width, coarse_width, 2, stride=2)
        self.coarse = _residual_branch(coarse_width)
        self.up = nn.ConvTranspose2d(coarse_width, width, 2, stride=2)
        self.mix = nn.Conv2d(width, width, 3, padding=1)
        self.tail = nn.Conv2d(width, 4, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(
        self, x: Tensor, noisiness: Tensor, carried: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        # Filters without a mean see structure alone, at any brightness.
        filters = self.head.weight - self.head.weight.mean((-2, -1), keepdim=True)
        padded = functional.pad(x, (2, 2, 2, 2), mode="replicate")
        features = functional.conv2d(padded, filters, self.head.bias, stride=2)
        features = features.contiguous(memory_format=torch.channels_last)
        features = features + (noisiness[:, None] * self.noise_bias)[..., None, None]
        if carried is not None:
            features = features.add(carried, alpha=0.7)
        features = features + self.fine(features)
        coarse = self.down(features)
        features = features + self.up(coarse + self.coarse(coarse))
        correction = self.tail(self.mix(features).relu_())
        return x + functional.pixel_shuffle(correction.contiguous(), 2), features


def _residual_branch(width: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(width, width, 3, padding=1),
        nn.ReLU(inplace=True),
        nn.Conv2d(width, width, 3, padding=1),
    )
