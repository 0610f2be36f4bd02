"""The packaged learned model, which shares its prior with the pretrained reconstruction network."""

from typing import Any

import torch
from torch import Tensor

from torchdr.core.batch import per_sample
from torchdr.core.linalg import laplacian
from torchdr.functions import MonotoneOperator
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.light import mixed
from torchdr.imaging.measure.scene import KERNEL_ERROR, Scene
from torchdr.imaging.models.base import Architecture, Task
from torchdr.imaging.models.photo_network import CanvasBlur, PhotoLayers, Planes
from torchdr.networks.reconstruction import TunedNet
from torchdr.networks.shared_prior import Tuning

# Before tuning, from the first layer to the last: the logarithm of the noise that the prior is
# told, in the network's units, and that of the data's weight at typical noise.
_LOG_LEVELS = 0.1, -0.6
_LOG_WEIGHTS = 3.2, 2.2
# The sum of the squared taps of a typical kernel.
_TYPICAL_ENERGY = 0.03
# The squared frequency, in radians a pixel, below which a kernel's error grows no more.
_LOWEST_ERROR = 0.03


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
        self, task: Task, planes: Planes, noisiness: Tensor, blur: CanvasBlur, known: Tensor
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
        hints = 2 * _doubt(known, blur)
        priors = self.tuning.priors(self.reconstruction.prior, levels.exp() * level, hints)
        if planes.mix is not None:
            priors = [_OnColours(each, planes.mix) for each in priors]
        errors = _error_spectrum(task.scene, blur.canvas)
        return priors, torch.stack(by_plane, 2)[..., None, None] / errors


def _error_spectrum(scene: Scene, canvas: Canvas) -> Tensor:
    """The variance of the data at each frequency, over that of the noise.

    What a wrong kernel adds is a filtered copy of the scene, so its power falls as 1/f² too.
    """
    share = per_sample((KERNEL_ERROR / scene.noisiness).square(), canvas.image)
    # Only a given noise lies below the kernel's allowance, and it says that the kernel is better.
    share = share.minimum(1 / share)
    return 1 + share / (_LOWEST_ERROR + laplacian(canvas.size, share))


def _doubt(known: Tensor, blur: CanvasBlur) -> Tensor:
    """(B, 2, H, W): how little each pixel was measured, and how little of its light was.

    Both are 1 beyond the frame, in a mask's holes and in clipped highlights.
    """
    known = known.mean(1, keepdim=True).expand(len(blur.canvas.image), -1, -1, -1)
    return 1 - torch.cat([known, blur.canvas.image_of(blur.spectrum_of_adjoint(known))], 1)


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
