"""The variational models of `deblur`. Each is stated so that the image's units do not matter.

The constants in the weight rules and steps were fitted on the photographs of
examples/make_training_images.py.
"""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr import operators as op
from torchdr.core.batch import per_sample
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.scene import Scene
from torchdr.problem import Problem, Term
from torchdr.solvers.dr2 import DR2

_COUPLED = (1, 2)
_CHANNEL_POWER = 0.3
_MARGIN_RELAXATION = 1.8


class Task(NamedTuple):
    """A batch of images or tiles to restore. `kernel` is (B or 1, C or 1, h, w)."""

    observed: Tensor
    kernel: Tensor
    scene: Scene
    weight: Tensor | None
    iterations: int
    fused: bool | None


class Model:
    photons: ClassVar[bool] = False
    iterations: int
    break_even: ClassVar[float] = 2.5e9
    """The samples × iterations from which compiling the step on a GPU should save time."""

    def caution(self, image: Tensor, noise: Tensor) -> str | None:
        """Why the model may not suit this image. Raises if it cannot."""
        if noise > (span := image.max() - image.min()) > 0:
            return f"noise is {noise:g}, but the image spans {span:g}; give it in the same units"
        return None

    def weight(self, scene: Scene, channels: int) -> Tensor | None:
        raise NotImplementedError

    def solve(self, task: Task) -> Tensor:
        raise NotImplementedError


class TV(Model):
    """½‖Kx − b‖² + weight·TV(x) on a box."""

    iterations = 40

    def weight(self, scene: Scene, channels: int) -> Tensor:
        return 0.46 * channels**_CHANNEL_POWER * scene.contrast * scene.noisiness**1.5

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        canvas, scene = Canvas(task.observed, task.kernel), task.scene
        terms = [Term(fn.L21(task.weight, _COUPLED), op.Gradient()), Term(_box(scene))]
        sigma = _sigma(scene, task.weight / 2, task.weight / 20)
        solver = DR2(sigma=sigma, tol=0, max_iter=task.iterations, fused=task.fused)
        start = canvas.wiener(5 * scene.noisiness.square())
        return canvas.crop(solver(Problem(_SquaredError(canvas), terms), start).x)


class Paper(Model):
    """‖Kx − b‖₁ + weight·(‖Wx‖₁/150 + TV(x)) on a box: the paper's terms, in its proportions."""

    iterations = 150

    def weight(self, scene: Scene, channels: int) -> Tensor:
        return 0.5 * channels**_CHANNEL_POWER * scene.noisiness.sqrt()

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        weight, sparsity, gain = task.weight, task.weight / 150, 2**-8
        terms = [
            Term(fn.L1(), op.Blur(task.kernel, "valid"), offset=task.observed),
            Term(fn.L1(sparsity), gain * op.Haar(levels=4)),
            Term(fn.L21(weight, _COUPLED), op.Gradient()),
        ]
        sigma = _sigma(task.scene, torch.ones_like(weight), sparsity / gain, weight / 3)
        return _solve_with_margin(Problem(_box(task.scene), terms), task, sigma)


class Poisson(Model):
    """KL(b, Kx) + weight·TV(x) on a box. The image need only be proportional to the counts."""

    photons = True
    iterations = 150

    def caution(self, image: Tensor, noise: Tensor) -> str | None:
        if image.min() < 0:
            raise ValueError("image has negative values, which model='poisson' cannot explain")
        return super().caution(image, noise)

    def weight(self, scene: Scene, channels: int) -> Tensor:
        depth = scene.contrast / scene.brightness
        return 0.5 * channels**_CHANNEL_POWER * depth * scene.noisiness**1.5

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        terms = [
            Term(fn.KullbackLeibler(task.observed), op.Blur(task.kernel, "valid")),
            Term(fn.L21(task.weight, _COUPLED), op.Gradient()),
        ]
        sigma = _sigma(task.scene, task.scene.noise / task.scene.brightness, task.weight / 3)
        return _solve_with_margin(Problem(_box(task.scene), terms), task, sigma)


class _SquaredError(fn.MonotoneOperator):
    """An inexact prox of ½‖Kx − b‖², with the unknown margin of b taken from the last estimate."""

    iterative = True

    def __init__(self, canvas: Canvas) -> None:
        super().__init__()
        self.canvas = canvas

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        spectrum = torch.fft.rfft2(x)
        margin = self.canvas.blurred(spectrum) if warm is None else warm
        fitted = self.canvas.fit(spectrum, per_sample(step, x), margin)
        margin = margin.lerp(self.canvas.blurred(fitted), _MARGIN_RELAXATION)
        return torch.fft.irfft2(fitted, self.canvas.size), margin


def _sigma(scene: Scene, *duals: Tensor) -> Tensor:
    """Fixed steps, so that tiles agree: each dual's size over its norm, against how far x moves."""
    movement = (scene.noise * scene.contrast).sqrt()
    ratios = torch.stack(duals, 1) / movement[:, None]
    return torch.where(ratios > 0, ratios, 1e-6)


def _box(scene: Scene) -> fn.Box:
    return fn.Box(scene.lower.view(-1, 1, 1, 1), scene.upper.view(-1, 1, 1, 1))


def _solve_with_margin(problem: Problem, task: Task, sigma: Tensor) -> Tensor:
    """Solve for all the pixels whose light reached the frame, and return those inside it."""
    (height, width), (rows, columns) = task.observed.shape[-2:], task.kernel.shape[-2:]
    top, left = (rows - 1) // 2, (columns - 1) // 2
    start = torch.nn.functional.pad(
        task.observed, (left, columns // 2, top, rows // 2), "replicate"
    )
    solver = DR2(sigma=sigma / 2, tol=0, max_iter=task.iterations, fused=task.fused)
    x: Tensor = solver(problem, start).x
    return x[..., top : top + height, left : left + width]
