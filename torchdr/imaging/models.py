"""The variational models of `deblur`. Each is stated so that the image's units do not matter."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr import operators as op
from torchdr._batch import per_sample
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.scene import Scene
from torchdr.problem import Problem, Term
from torchdr.solvers.dr1 import DR1
from torchdr.solvers.dr2 import DR2

_COUPLED = (1, 2)


class Task(NamedTuple):
    """A batch of images or tiles to restore. `kernel` is (B or 1, C or 1, h, w)."""

    observed: Tensor
    kernel: Tensor
    scene: Scene
    weight: Tensor | None
    iterations: int
    fused: bool


class Model:
    photons: ClassVar[bool] = False
    iterations: int
    break_even: ClassVar[float]
    """The samples × iterations from which compiling the step saves time."""

    def caution(self, image: Tensor, noise: Tensor) -> str | None:
        """Why the model may not suit this image. Raises if it cannot."""
        if noise > (span := image.max() - image.min()) > 0:
            return f"noise is {noise:g}, but the image spans {span:g}; give it in the same units"
        return None

    def weight(self, scene: Scene, channels: int) -> Tensor | None:
        raise NotImplementedError

    def solve(self, task: Task) -> Tensor:
        raise NotImplementedError


class TotalVariation(Model):
    """½‖Kx − b‖² + weight·TV(x) on a box."""

    iterations = 30
    break_even = 6e9
    C = [0.05, 1.5, 0.3, 3.0, 0.1, 8.0]

    def weight(self, scene: Scene, channels: int) -> Tensor:
        relative = scene.noise / scene.contrast
        return self.C[0] * channels ** self.C[2] * scene.contrast * relative ** self.C[1] * 10

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        canvas, scene = Canvas(task.observed, task.kernel), task.scene
        terms = [Term(fn.L21(task.weight, _COUPLED), op.Gradient()), Term(_box(scene))]
        # The dual of TV has the weight's size, and the image moves by about its noise.
        sigma = self.C[3] * task.weight / (scene.noise * scene.contrast).sqrt() + 1e-6
        sigmas = sigma[:, None] * sigma.new_tensor([1, self.C[4]])
        solver = DR2(sigma=sigmas, tol=0, max_iter=task.iterations, fused=task.fused)
        start = canvas.wiener(self.C[5] * (scene.noise / scene.contrast).square())
        return canvas.crop(solver(Problem(_SquaredError(canvas), terms), start).x)


class Paper(Model):
    """‖Kx − b‖₁ + weight·(‖Wx‖₁/150 + TV(x)) on a box: the paper's terms, in its proportions."""

    iterations = 200
    break_even = 4e9
    C = [0.5, 0.5]

    def weight(self, scene: Scene, channels: int) -> Tensor:
        return self.C[0] * channels**0.3 * (scene.noise / scene.contrast) ** self.C[1]

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        terms = [
            Term(fn.L1(), op.Blur(task.kernel, "valid"), offset=task.observed),
            Term(fn.L1(task.weight / 150), 2**-8 * op.Haar(levels=4)),
            Term(fn.L21(task.weight, _COUPLED), op.Gradient()),
        ]
        return _solve_with_margin(Problem(_box(task.scene), terms), task)


class Poisson(Model):
    """KL(b, Kx) + weight·TV(x) on a box. The image need only be proportional to the counts."""

    photons = True
    iterations = 200
    break_even = 4e9
    C = [0.5, 1.5]

    def caution(self, image: Tensor, noise: Tensor) -> str | None:
        if image.min() < 0:
            raise ValueError("image has negative values, which model='poisson' cannot explain")
        return super().caution(image, noise)

    def weight(self, scene: Scene, channels: int) -> Tensor:
        relative = scene.noise / scene.contrast
        return self.C[0] * channels**0.3 * scene.contrast / scene.brightness * relative ** self.C[1]

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        terms = [
            Term(fn.KullbackLeibler(task.observed), op.Blur(task.kernel, "valid")),
            Term(fn.L21(task.weight, _COUPLED), op.Gradient()),
        ]
        return _solve_with_margin(Problem(_box(task.scene), terms), task)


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
        return torch.fft.irfft2(fitted, self.canvas.size), self.canvas.blurred(fitted)


def _box(scene: Scene) -> fn.Box:
    return fn.Box(scene.lower.view(-1, 1, 1, 1), scene.upper.view(-1, 1, 1, 1))


def _solve_with_margin(problem: Problem, task: Task) -> Tensor:
    """Solve for all the pixels whose light reached the frame, and return those inside it."""
    (height, width), (rows, columns) = task.observed.shape[-2:], task.kernel.shape[-2:]
    top, left = (rows - 1) // 2, (columns - 1) // 2
    start = torch.nn.functional.pad(
        task.observed, (left, columns // 2, top, rows // 2), "replicate"
    )
    x: Tensor = DR1(tol=0, max_iter=task.iterations, fused=task.fused)(problem, start).x
    return x[..., top : top + height, left : left + width]
