"""Networks for photographs: DR2 unrolled from the "tv" solution, with a U-Net for f's prox."""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchdr.core.batch import Scalar, per_sample
from torchdr.functions import MonotoneOperator, Zero
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.light import luma_and_chroma, mixed
from torchdr.imaging.measure.faults import ceiling
from torchdr.imaging.models.base import Architecture, Network, Task
from torchdr.imaging.models.variational import TV, trust_in_pixels
from torchdr.networks.priors import Prior, PriorStep
from torchdr.operators.varying_blur import VaryingBlur
from torchdr.problem import Problem, Term
from torchdr.solvers.gradients.unrolled import Unrolled
from torchdr.solvers.methods.dr2 import DR2

# The ratio of noise to contrast about which the network's dependence on it is centred.
TYPICAL_NOISE = 0.05


class PhotoLayers(Network):
    """Restores grey images, and colour ones as luma and chroma together. Units do not matter."""

    recovers_highlights = True
    keeps_gap: ClassVar[bool] = True
    """Whether the canvas has a gap between its margins in use. In training it has none."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture, layers = architecture, architecture.layers
        # A step of DR2 takes f's prox first, so one more puts a data step before the first prior.
        self.unrolled = Unrolled(DR2, layers + 1, terms=1, bound=1, tau=1.0, relaxation=1.0)

    def proxes(
        self, task: Task, planes: "Planes", noisiness: Tensor, blur: "CanvasBlur", known: Tensor
    ) -> tuple[list[MonotoneOperator], Tensor]:
        """Each layer's prior, and the (layers, B, planes, ...) weights of the data's spectrum.

        `noisiness` is the logarithm of the noise over the contrast, and is 0 for typical noise.
        `known` is how well each pixel of the canvas was measured, from 0 to 1.
        """
        raise NotImplementedError

    def restore(self, task: Task) -> Tensor:
        batch, channels = task.observed.shape[:2]
        if channels == 1 or (channels == 3 and task.kernel.shape[1] == 1):
            return self.forward(task)
        samples = torch.arange(batch, device=task.observed.device).repeat_interleave(channels)
        planes = task._replace(
            observed=task.observed.flatten(0, 1)[:, None],
            kernel=task.kernel.expand(batch, channels, -1, -1).flatten(0, 1)[:, None],
            scene=task.scene.select(samples),
            seen=None
            if task.seen is None
            else task.seen.expand_as(task.observed).flatten(0, 1)[:, None],
        )
        return self.forward(planes).reshape(task.observed.shape)

    def forward(self, task: Task) -> Tensor:
        """For one or three channels that share their kernel."""
        scene, channels = task.scene, task.observed.shape[1]
        canvas = Canvas(task.observed, task.kernel, self.training or not self.keeps_gap, task.seen)
        trust = trust_in_pixels(task, canvas)
        start = _tv_solution(task, canvas, trust)

        luma_contrast = scene.contrast * math.sqrt(channels)
        noisiness = (scene.noise / luma_contrast / TYPICAL_NOISE).log()
        unit = per_sample((scene.noise * luma_contrast).sqrt(), start)
        planes = Planes(luma_and_chroma(start) if channels == 3 else None, unit)
        blur = _UniformBlur(canvas) if task.grid is None else _GridBlur(task, canvas, start)
        most, known = None, trust
        if task.is_blown:
            is_clipped = canvas.observed >= per_sample(ceiling(scene), start)
            most = torch.full_like(start, math.inf).masked_fill(is_clipped, 0)
            known = trust * ~is_clipped
        priors, weights = self.proxes(task, planes, noisiness, blur, known)
        if task.is_blown:
            top = per_sample(scene.brightest + 2 * scene.contrast, start)
            priors = [_BelowLamps(each, planes, top) for each in priors]
        fits = [_DataStep(blur, planes, trust, most, weight) for weight in weights]
        problems = [
            Problem(f, [Term(g)]) for f, g in zip([None, *priors], [*fits, Zero()], strict=True)
        ]
        return planes.to_image(canvas.crop(self.unrolled(problems, planes.of(start)).x))


class PhotoNet(PhotoLayers):
    """Each layer has a small prior of its own."""

    format_version = 2

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        layers = architecture.layers
        self.priors = nn.ModuleList(
            Prior(architecture.width, architecture.coarse_width, 3) for _ in range(layers)
        )
        # Each layer's data weight is a power of the noise, with a factor for luma and for chroma.
        by_plane = torch.tensor([0.0, -1.0, -1.0])
        self.log_weight = nn.Parameter(torch.linspace(3.0, 2.2, layers)[:, None] + by_plane)
        self.weight_exponent = nn.Parameter(torch.linspace(-1.1, -0.8, layers))

    def proxes(
        self, task: Task, planes: "Planes", noisiness: Tensor, blur: "CanvasBlur", known: Tensor
    ) -> tuple[list[MonotoneOperator], Tensor]:
        exponents = (self.weight_exponent[:, None] * noisiness)[..., None]
        weights = (self.log_weight[:, None, : task.observed.shape[1]] + exponents).exp()
        return [PriorStep(each, noisiness) for each in self.priors], weights[..., None, None]


def _tv_solution(task: Task, canvas: Canvas, trust: Tensor) -> Tensor:
    """It has found the margin and the lamps already, which would take many layers."""
    tv = TV()
    weight = tv.weight(task.scene, task.observed.shape[1])
    return tv.on_canvas(
        task._replace(weight=weight, iterations=tv.iterations_for(task, task.seen is not None)),
        canvas,
        trust,
    )


class Planes(NamedTuple):
    """The network's variables: grey, or luma and chroma, in units that suit its filters."""

    mix: Tensor | None
    unit: Tensor

    def of(self, image: Tensor) -> Tensor:
        return (image if self.mix is None else mixed(self.mix, image)) / self.unit

    def to_image(self, x: Tensor) -> Tensor:
        return self.unit * (x if self.mix is None else mixed(self.mix.T, x))


class _BelowLamps(MonotoneOperator):
    """A prior that sees nothing brighter than `top`, and leaves the light above it alone."""

    iterative = True

    def __init__(self, prior: MonotoneOperator, planes: Planes, top: Tensor) -> None:
        super().__init__()
        self.prior, self.planes, self.top = prior, planes, top

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        excess = self.planes.of((self.planes.to_image(x) - self.top).relu())
        result, warm = self.prior.inexact_resolvent(x - excess, step, tolerance, warm)
        return result + excess, warm


class _UniformBlur:
    def __init__(self, canvas: Canvas) -> None:
        self.canvas, self.power = canvas, canvas.power

    def __call__(self, x: Tensor) -> Tensor:
        return self.canvas.blurred(self.canvas.transform(x))

    def spectrum_of_adjoint(self, y: Tensor) -> Tensor:
        return self.canvas.transform(y) * self.canvas.spectrum.conj()


class _GridBlur:
    def __init__(self, task: Task, canvas: Canvas, like: Tensor) -> None:
        blur = task.blur("circular", canvas.starts)
        assert isinstance(blur, VaryingBlur)
        self.canvas, self.power, self.blur = canvas, blur.typical_power(like), blur.prepare(like)

    def __call__(self, x: Tensor) -> Tensor:
        blurred: Tensor = self.blur(x)
        return blurred

    def spectrum_of_adjoint(self, y: Tensor) -> Tensor:
        return self.canvas.transform(self.blur.adjoint(y, y.shape))


CanvasBlur = _UniformBlur | _GridBlur


class _DataStep(MonotoneOperator):
    """The dual step of ½ weight·‖Kx − b‖², as one solve in the Fourier domain.

    All that breaks the convolution is pointwise: a pixel's error counts by its
    `trust`, and where the pixel was clipped it is at `most` 0.
    """

    def __init__(
        self,
        blur: CanvasBlur,
        planes: Planes,
        trust: Tensor,
        most: Tensor | None,
        weight: Tensor,
    ) -> None:
        super().__init__()
        self.blur, self.planes = blur, planes
        self.trust, self.most, self.weight = trust, most, weight

    def inverse_resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        canvas, step = self.blur.canvas, per_sample(step, x)
        blurred = self.planes.to_image(self.blur(x / step))
        error = (blurred - canvas.observed) * self.trust
        error = self.planes.of(error if self.most is None else error.clamp_max(self.most))
        gain = 1 / (1 / self.weight + self.blur.power / step)
        return canvas.image_of(self.blur.spectrum_of_adjoint(error) * gain)
