"""The packaged learned model, which shares its prior with the pretrained reconstruction network."""

from typing import Any

import torch
from torch import Tensor

from torchdr.functions import MonotoneOperator
from torchdr.imaging.light import mixed
from torchdr.imaging.models.base import Architecture, Task
from torchdr.imaging.models.photo_network import PhotoLayers, Planes
from torchdr.networks.reconstruction import TunedNet
from torchdr.networks.shared_prior import Tuning

# Before tuning, from the first layer to the last: the logarithm of the noise that the prior is
# told, in the network's units, and that of the data's weight at typical noise.
_LOG_LEVELS = 0.1, -0.6
_LOG_WEIGHTS = 3.2, 2.2
# The sum of the squared taps of a typical kernel.
_TYPICAL_ENERGY = 0.03


class TunedPhotoNet(PhotoLayers):
    """`layers` for `deblur`, for this range of `noise`, on the prior of `reconstruction`."""

    format_version = 3
    keeps_gap = False

    def __init__(self, reconstruction: TunedNet, layers: int, noise: tuple[float, float]) -> None:
        width = reconstruction.prior.width
        super().__init__(Architecture(layers, width, 8 * width, noise))
        self.reconstruction = reconstruction
        self.tuning = Tuning(layers, width, traits=3, factors=3, hints=2)

    def proxes(
        self, task: Task, planes: Planes, noisiness: Tensor, doubt: Tensor
    ) -> tuple[list[MonotoneOperator], Tensor]:
        channels, layers = task.observed.shape[1], self.architecture.layers
        sharpness = (task.kernel.square().sum((1, 2, 3)) / _TYPICAL_ENERGY).log()
        in_colour = torch.full_like(noisiness, float(channels == 3))
        level, luma, chroma = self.tuning.factors(noisiness, sharpness, in_colour)
        levels, weights = (
            torch.linspace(*ends, layers, dtype=level.dtype, device=level.device)[:, None]
            for ends in (_LOG_LEVELS, _LOG_WEIGHTS)
        )
        weights = (weights - noisiness).exp() * luma
        by_plane = [weights, *[weights * chroma / 2] * (channels - 1)]
        priors = self.tuning.priors(self.reconstruction.prior, levels.exp() * level, 2 * doubt)
        if planes.mix is not None:
            priors = [_OnColours(each, planes.mix) for each in priors]
        return priors, torch.stack(by_plane, 2)


class _OnColours(MonotoneOperator):
    """A prior of red, green and blue, as one of luma and chroma."""

    iterative = True

    def __init__(self, prior: MonotoneOperator, mix: Tensor) -> None:
        super().__init__()
        self.prior, self.mix = prior, mix

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Any
    ) -> tuple[Tensor, Any]:
        colours, warm = self.prior.inexact_resolvent(mixed(self.mix.T, x), step, tolerance, warm)
        return mixed(self.mix, colours), warm
