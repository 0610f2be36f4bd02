"""The network that checkpoints of format 1 hold."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdr.core.batch import Scalar, per_sample
from torchdr.core.precision import product
from torchdr.functions import MonotoneOperator
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.light import luma_and_chroma, mixed
from torchdr.imaging.models.base import Architecture, Network, Task
from torchdr.imaging.models.photo_network import TYPICAL_NOISE
from torchdr.networks.priors import Prior, PriorStep
from torchdr.problem import Problem, Term
from torchdr.solvers.gradients.unrolled import Unrolled
from torchdr.solvers.methods.dr2 import DR2


class DeblurNet(Network):
    """Restores (B, 1, H, W) images. Scaling or offsetting the input does the same to the output."""

    format_version = 1

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        layers = architecture.layers
        self.unrolled = Unrolled(DR2, layers, terms=1, bound=1, tau=1.0, relaxation=1.0)
        self.priors = nn.ModuleList(
            Prior(architecture.width, architecture.coarse_width) for _ in range(layers)
        )
        # Each layer's data weight is a power of the noise: its logarithm, and the exponent.
        self.log_weight = nn.Parameter(torch.linspace(3.5, 2.0, layers))
        self.weight_exponent = nn.Parameter(torch.linspace(-1.5, -0.7, layers))

    def forward(
        self,
        observed: Tensor,
        kernel: Tensor,
        noise: Tensor,
        contrast: Tensor,
        *,
        seen: Tensor | None = None,
    ) -> Tensor:
        """`kernel` is (B or 1, 1, h, w). `noise` and `contrast` are (B,) standard deviations."""
        mean = observed.mean((-2, -1), keepdim=True)
        unit = per_sample((noise * contrast).sqrt(), observed)
        noisiness = (noise / contrast / TYPICAL_NOISE).log()
        canvas = Canvas((observed - mean) / unit, kernel, self.training, seen)
        weights = (self.log_weight[:, None] + self.weight_exponent[:, None] * noisiness).exp()
        problems = [
            Problem(PriorStep(prior, noisiness), [Term(_DataStep(canvas, weight))])
            for prior, weight in zip(self.priors, weights, strict=True)
        ]
        start = canvas.wiener(8 * (noise / contrast).square())
        return canvas.crop(self.unrolled(problems, start).x) * unit + mean

    def restore(self, task: Task) -> Tensor:
        """Each plane of luma and chroma, or each channel, by itself."""
        observed, scene = task.observed, task.scene
        batch, channels = observed.shape[:2]
        mix = torch.eye(channels, dtype=observed.dtype, device=observed.device)
        if channels == 3 and task.kernel.shape[1] == 1:
            mix = luma_and_chroma(observed)
        planes = mixed(mix, observed)
        contrast = (
            product(mix, scene.covariance, mix.T).diagonal(dim1=1, dim2=2).clamp_min(0).sqrt()
        )
        contrast = contrast.maximum(0.1 * scene.contrast[:, None]).maximum(scene.noise[:, None])
        kernel = task.kernel.expand(batch, channels, -1, -1)
        restored = self._mean_of_two_views(
            planes.flatten(0, 1)[:, None],
            kernel.flatten(0, 1)[:, None],
            scene.noise.repeat_interleave(channels),
            contrast.flatten(),
            seen=None
            if task.seen is None
            else task.seen.all(1, True).repeat_interleave(channels, 0),
        )
        return mixed(mix.T, restored.reshape(observed.shape))

    def _mean_of_two_views(
        self, observed: Tensor, kernel: Tensor, *levels: Tensor, seen: Tensor | None
    ) -> Tensor:
        """The network errs differently on a mirrored negative, so the mean is better."""
        if self.training:
            return self.forward(observed, kernel, *levels, seen=seen)
        # Only a kernel with odd sides keeps its centre when mirrored.
        kernel = pad(kernel, (0, 1 - kernel.shape[-1] % 2, 0, 1 - kernel.shape[-2] % 2))
        mirrored = None if seen is None else _mirrored(seen)
        negative = self.forward(-_mirrored(observed), _mirrored(kernel), *levels, seen=mirrored)
        return (self.forward(observed, kernel, *levels, seen=seen) - _mirrored(negative)) / 2


def _mirrored(x: Tensor) -> Tensor:
    return x.mT.flip(-2, -1).contiguous()


class _DataStep(MonotoneOperator):
    """The prox of the squared error, with the unknown margin predicted from the argument."""

    def __init__(self, canvas: Canvas, weight: Tensor) -> None:
        super().__init__()
        self.canvas, self.weight = canvas, weight

    def resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        spectrum, strength = torch.fft.rfft2(x), per_sample(step, x) * per_sample(self.weight, x)
        fitted = self.canvas.fit(spectrum, strength, self.canvas.blurred(spectrum))
        return torch.fft.irfft2(fitted, self.canvas.size)
