"""A trained network as a model of `deblur`, for any number of channels."""

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.imaging.models import Model, Task
from torchdr.imaging.network import DeblurNet
from torchdr.imaging.scene import Scene

# An estimate of the noise is not exact, so it may stray this far before there is a warning.
_LEEWAY = 1.25
# Orthonormal, so the noise stays white and keeps its level.
_LUMA_AND_CHROMA = torch.nn.functional.normalize(
    torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float64)
)


class Learned(Model):
    break_even = math.inf

    def __init__(self, network: DeblurNet) -> None:
        self.network = network.eval()
        self.iterations = network.architecture.layers

    def caution(self, darkest: float, brightest: float, noise: float) -> str | None:
        if darkest == brightest:
            return None
        peak = brightest - min(darkest, 0)
        levels = 255 * noise / (1 if 0.25 < peak < 1.5 else peak)
        low, high = self.network.architecture.noise
        if low / _LEEWAY <= levels <= high * _LEEWAY:
            return None
        return (
            f"the noise is {levels:.3g} levels in 255, but the model was trained for {low:g} to "
            f"{high:g}; model='tv' may do better"
        )

    def weight(self, scene: Scene, channels: int) -> None:
        return None

    def solve(self, task: Task) -> Tensor:
        observed, scene = task.observed, task.scene
        batch, channels = observed.shape[:2]
        mix = torch.eye(channels, dtype=observed.dtype, device=observed.device)
        if channels == 3 and task.kernel.shape[1] == 1:
            mix = _LUMA_AND_CHROMA.to(observed)
        planes = torch.einsum("pc,bchw->bphw", mix, observed)
        contrast = (mix @ scene.covariance @ mix.T).diagonal(dim1=1, dim2=2).clamp_min(0).sqrt()
        contrast = contrast.maximum(0.1 * scene.contrast[:, None]).maximum(scene.noise[:, None])
        kernel = task.kernel.expand(batch, channels, -1, -1)
        restored = self._mean_of_two_views(
            planes.flatten(0, 1)[:, None],
            kernel.flatten(0, 1)[:, None],
            scene.noise.repeat_interleave(channels),
            contrast.flatten(),
        )
        return torch.einsum("pc,bphw->bchw", mix, restored.reshape(observed.shape))

    def _mean_of_two_views(self, observed: Tensor, kernel: Tensor, *levels: Tensor) -> Tensor:
        """The network errs differently on a mirrored negative, so the mean is better."""
        network = self._network_for(observed)
        # Only a kernel with odd sides keeps its centre when mirrored.
        kernel = pad(kernel, (0, 1 - kernel.shape[-1] % 2, 0, 1 - kernel.shape[-2] % 2))
        negative = network(-_mirrored(observed), _mirrored(kernel), *levels)
        return (network(observed, kernel, *levels) - _mirrored(negative)) / 2

    def _network_for(self, x: Tensor) -> DeblurNet:
        network = self.network
        if (network.log_weight.device, network.log_weight.dtype) != (x.device, x.dtype):
            network = self.network = copy.deepcopy(network).to(x)
        return network


def _mirrored(x: Tensor) -> Tensor:
    return x.mT.flip(-2, -1).contiguous()
