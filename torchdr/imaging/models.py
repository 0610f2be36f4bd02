"""The variational models of `deblur`. Each is stated so that the image's units do not matter.

docs/deblurring.md says which photographs the constants were fitted on.
"""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr import operators as op
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.faults import ceiling, trust_near_lights
from torchdr.imaging.graph import Numbers, solve_on_graph
from torchdr.imaging.scene import Scene
from torchdr.problem import Problem, Term
from torchdr.solvers.dr2 import DR2
from torchdr.solvers.fixed import run_fixed
from torchdr.solvers.steps import load, relaxation_at, usable_norms
from torchdr.solvers.types import Steps

_COUPLED = (1, 2)
_CHANNEL_POWER = 0.3


class Task(NamedTuple):
    """A batch of images or tiles to restore. `kernel` is (B or 1, C or 1, h, w)."""

    observed: Tensor
    kernel: Tensor
    scene: Scene
    weight: Tensor | None
    iterations: int
    fused: bool | None
    differentiable: bool = False
    is_blown: bool = False
    """Whether highlights were clipped, so that the scene may be far brighter than white."""

    def select(self, samples: slice | Tensor) -> "Task":
        return self._replace(
            observed=self.observed[samples],
            kernel=self.kernel[samples] if len(self.kernel) > 1 else self.kernel,
            scene=self.scene.select(samples),
            weight=None if self.weight is None else self.weight[samples],
        )


class Model:
    photons: ClassVar[bool] = False
    minds_outliers: ClassVar[bool] = True
    """Whether stuck pixels must be mended first."""
    iterations: int
    blown_iterations: ClassVar[int | None] = None
    """How many iterations recover blown highlights, if the model can."""
    break_even: ClassVar[float] = 2.5e9
    """The samples × iterations from which compiling the step on a GPU should save time."""

    def caution(self, darkest: float, brightest: float, noise: float) -> str | None:
        """Why the model may not suit an image. Raises if it cannot."""
        if noise > (span := brightest - darkest) > 0:
            return f"noise is {noise:g}, but the image spans {span:g}; give it in the same units"
        return None

    def weight(self, scene: Scene, channels: int) -> Tensor | None:
        raise NotImplementedError

    def solve(self, task: Task) -> Tensor:
        raise NotImplementedError


class TV(Model):
    """½‖Kx − b‖² + weight·TV(x) on a box. A clipped pixel of b is only a lower bound on Kx."""

    iterations = 14
    blown_iterations = 80

    def weight(self, scene: Scene, channels: int) -> Tensor:
        return 0.4 * channels**_CHANNEL_POWER * scene.contrast * scene.noisiness**1.5

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        canvas, scene = Canvas(task.observed, task.kernel), task.scene
        gain, unlimited = 2 * scene.noisiness.sqrt(), torch.full_like(scene.upper, math.inf)
        # Behind a blown highlight x has far to go, which takes longer steps.
        numbers = Numbers(
            step=(15 if task.is_blown else 1.3) / scene.noisiness**0.6,
            gradient_gain=gain,
            image_gain=0.3 * gain,
            weight=task.weight / gain,
            lower=scene.lower,
            upper=unlimited if task.is_blown else scene.upper,
            ceiling=ceiling(scene),
        )
        fused = False if task.differentiable else task.fused
        trust = (1 - canvas.outside)[None, None]
        if task.is_blown:
            trust = canvas.embed(trust_near_lights(task.observed, scene))
        return canvas.crop(solve_on_graph(canvas, trust, numbers, task.iterations, fused))


class Paper(Model):
    """‖Kx − b‖₁ + weight·(‖Wx‖₁/150 + TV(x)) on a box: the paper's terms, in its proportions."""

    minds_outliers = False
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
    minds_outliers = False  # A lone photon is no stuck pixel.
    iterations = 150

    def caution(self, darkest: float, brightest: float, noise: float) -> str | None:
        if darkest < 0:
            raise ValueError("image has negative values, which model='poisson' cannot explain")
        return super().caution(darkest, brightest, noise)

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
    if task.differentiable:  # The solver's own gradient is that of a run to convergence.
        norms = usable_norms(problem, start)
        tau = solver.automatic_fill / load(sigma / 2, norms)
        steps = Steps(tau, sigma / 2, start.new_full((), relaxation_at(solver.relaxation, 0)))
        x = run_fixed(solver, problem.prepare(start), start, steps, norms, task.iterations)
    else:
        x = solver(problem, start).x
    return x[..., top : top + height, left : left + width]
