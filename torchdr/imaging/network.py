"""The learned model: DR2 unrolled, with a small U-Net for f's prox in each layer."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchdr.core.batch import Scalar, per_sample
from torchdr.core.checks import check_count
from torchdr.functions import MonotoneOperator
from torchdr.imaging.canvas import Canvas
from torchdr.networks.priors import Prior
from torchdr.problem import Problem, Term
from torchdr.solvers.dr2 import DR2
from torchdr.solvers.unrolled import Unrolled

# The ratio of noise to contrast about which the network's dependence on it is centred.
_TYPICAL_NOISE = 0.05
_Prior = Prior  # Pickles of release 0.1 look for it here.


@dataclass(frozen=True)
class Architecture:
    """The sizes of a `DeblurNet`, and the noise, in levels of 255, that it is trained for."""

    layers: int = 8
    width: int = 32
    coarse_width: int = 48
    noise: tuple[float, float] = (0.5, 12.0)

    def __post_init__(self) -> None:
        for name in ("layers", "width", "coarse_width"):
            check_count(name, getattr(self, name))


class DeblurNet(nn.Module):
    """Restores (B, 1, H, W) images. Scaling or offsetting the input does the same to the output."""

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

    def forward(self, observed: Tensor, kernel: Tensor, noise: Tensor, contrast: Tensor) -> Tensor:
        """`kernel` is (B or 1, 1, h, w). `noise` and `contrast` are (B,) standard deviations."""
        mean = observed.mean((-2, -1), keepdim=True)
        unit = per_sample((noise * contrast).sqrt(), observed)
        noisiness = (noise / contrast / _TYPICAL_NOISE).log()
        canvas = Canvas((observed - mean) / unit, kernel, quick=self.training)
        weights = (self.log_weight[:, None] + self.weight_exponent[:, None] * noisiness).exp()
        problems = [
            Problem(_PriorStep(prior, noisiness), [Term(_DataStep(canvas, weight))])
            for prior, weight in zip(self.priors, weights, strict=True)
        ]
        start = canvas.wiener(8 * (noise / contrast).square())
        return canvas.crop(self.unrolled(problems, start).x) * unit + mean


class _PriorStep(MonotoneOperator):
    iterative = True

    def __init__(self, prior: nn.Module, noisiness: Tensor) -> None:
        super().__init__()
        self.prior, self.noisiness = prior, noisiness

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        return self.prior(x, self.noisiness, warm)


class _DataStep(MonotoneOperator):
    """The prox of the squared error, with the unknown margin predicted from the argument."""

    def __init__(self, canvas: Canvas, weight: Tensor) -> None:
        super().__init__()
        self.canvas, self.weight = canvas, weight

    def resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        spectrum, reach = torch.fft.rfft2(x), per_sample(step, x) * per_sample(self.weight, x)
        fitted = self.canvas.fit(spectrum, reach, self.canvas.blurred(spectrum))
        return torch.fft.irfft2(fitted, self.canvas.size)
