"""Small networks that learn what images look like, and what puts one in the place of a prox."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchdr.core.batch import clip, from_channels, to_channels
from torchdr.functions import MonotoneOperator


class Prior(nn.Module):
    """A residual U-Net at half and quarter resolution, which hands its features to the next.

    It takes images whose sides are multiples of 4. One with fewer than `channels` uses the first.
    """

    def __init__(self, width: int, coarse_width: int, channels: int = 1) -> None:
        super().__init__()
        self.head = nn.Conv2d(channels, width, 6, stride=2)
        self.noise_bias = nn.Parameter(torch.zeros(width))
        self.fine = _residual_branch(width)
        self.down = nn.Conv2d(width, coarse_width, 2, stride=2)
        self.coarse = _residual_branch(coarse_width)
        self.up = nn.ConvTranspose2d(coarse_width, width, 2, stride=2)
        self.mix = nn.Conv2d(width, width, 3, padding=1)
        self.tail = nn.Conv2d(width, 4 * channels, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)
        with torch.no_grad():
            self.head.weight *= 3  # Faint detail must outweigh the biases.

    def forward(
        self, x: Tensor, noisiness: Tensor, carried: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        # Filters without a mean see structure alone, at any brightness.
        filters = self.head.weight[:, : x.shape[1]]
        filters = filters - filters.mean((-2, -1), keepdim=True)
        padded = functional.pad(x, (2, 2, 2, 2), mode="replicate")
        # The same as a stride of 2, whose backward pass is far slower.
        padded, filters = (functional.pixel_unshuffle(each, 2) for each in (padded, filters))
        padded = padded.contiguous(memory_format=torch.channels_last)
        features = functional.conv2d(padded, filters, self.head.bias)
        features = features + (noisiness[:, None] * self.noise_bias)[..., None, None]
        if carried is not None:
            features = features.add(carried, alpha=0.7)
        features = features + self.fine(features)
        coarse = self.down(features)
        features = features + self.up(coarse + self.coarse(coarse))
        tail = self.tail.weight[: 4 * x.shape[1]]
        correction = functional.conv2d(self.mix(features).relu_(), tail, padding=1)
        return x + functional.pixel_shuffle(correction.contiguous(), 2), features


class PriorStep(MonotoneOperator):
    """A `Prior` in the place of a prox. Its features reach the next layer as the warm start."""

    iterative = True

    def __init__(self, prior: nn.Module, noisiness: Tensor) -> None:
        super().__init__()
        self.prior, self.noisiness = prior, noisiness

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        return self.prior(x, self.noisiness, warm)


def _residual_branch(width: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(width, width, 3, padding=1),
        nn.ReLU(inplace=True),
        nn.Conv2d(width, width, 3, padding=1),
    )


class ToldTheNoise(nn.Module):
    """Calls `module(x, noise)` with the (B,) roots of the step."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor, step: Tensor) -> Tensor:
        result: Tensor = self.module(x, step.flatten().expand(len(x)).sqrt())
        return result


class OnChannels(MonotoneOperator):
    """Gives a real network the two parts of a complex x as channels."""

    iterative = True

    def __init__(self, prior: MonotoneOperator) -> None:
        super().__init__()
        self.prior = prior

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        planes = to_channels(x) if x.is_complex() else x
        planes, warm = self.prior.inexact_resolvent(planes, step, tolerance, warm)
        return from_channels(planes) if x.is_complex() else planes, warm


class OfChange(MonotoneOperator):
    """A prior of unit·(start + change), as one of the change. A step of 1 becomes `step`."""

    iterative = True

    def __init__(
        self,
        prior: MonotoneOperator,
        start: Tensor,
        unit: Tensor | float = 1.0,
        step: Tensor | float = 1.0,
    ) -> None:
        super().__init__()
        self.prior, self.start, self.unit, self.step = prior, start, unit, step

    def prepare(self, x: Tensor) -> MonotoneOperator:
        return self._replace(prior=self.prior.prepare(x))

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        whole, step = (self.start + x) * self.unit, step * self.step
        result, warm = self.prior.inexact_resolvent(whole, step, tolerance, warm)
        return result / self.unit - self.start, warm


class Bounded(MonotoneOperator):
    """A prior of the change, after which start + change is clipped to the bounds."""

    iterative = True

    def __init__(self, prior: MonotoneOperator, lower: Tensor, upper: Tensor) -> None:
        super().__init__()
        self.prior, self.lower, self.upper = prior, lower, upper

    def prepare(self, x: Tensor) -> MonotoneOperator:
        return self._replace(prior=self.prior.prepare(x))

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        result, warm = self.prior.inexact_resolvent(x, step, tolerance, warm)
        return clip(result, self.lower, self.upper), warm
