"""The variational models of `deblur`. Each is stated so that the image's units do not matter.

docs/deblurring.md says which photographs the constants were fitted on.
"""

import math

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr import operators as op
from torchdr.core.batch import per_sample
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.graph import Fit, Numbers, solve_on_graph
from torchdr.imaging.measure.faults import ceiling, trust_near_lights
from torchdr.imaging.measure.scene import Scene
from torchdr.imaging.models.base import Model, Task
from torchdr.operators._borders import margins
from torchdr.problem import Problem, Term
from torchdr.solvers.control.steps import load, relaxation_at, usable_norms
from torchdr.solvers.fixed import run_fixed
from torchdr.solvers.methods.dr2 import DR2
from torchdr.solvers.types import Steps

_COUPLED = (1, 2)
_CHANNEL_POWER = 0.3
_DEEPEST_READ_NOISE = 8
# A microscope loses more of the contrast than a camera does, so volumes have their own factors.
_VOLUME_WEIGHT = {"tv": 0.1, "poisson": 0.06, "paper": 0.1}


class TV(Model):
    """½‖Kx − b‖² + weight·TV(x) on a box. A clipped pixel of b is only a lower bound on Kx."""

    iterations, volume_iterations, blown_iterations = 14, 50, 80

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor:
        factor = 0.4 * channels**_CHANNEL_POWER if dims == 2 else _VOLUME_WEIGHT["tv"]
        return factor * scene.contrast * scene.noisiness**1.5

    def solve(self, task: Task) -> Tensor:
        canvas = Canvas(task.observed, task.kernel)
        return canvas.crop(self.on_canvas(task, canvas, trust_in_pixels(task, canvas)))

    def on_canvas(self, task: Task, canvas: Canvas, trust: Tensor) -> Tensor:
        """The solution with its margin."""
        assert task.weight is not None
        return _solve_on_graph(task, canvas, Fit(trust), _numbers(task, task.weight))


class Poisson(Model):
    """KL(b, Kx) + weight·TV(x) on a box. The image need only be proportional to the counts."""

    photons = True
    minds_outliers = False  # A lone photon is no stuck pixel.
    iterations, volume_iterations, blown_iterations = 50, 50, 80

    def caution(self, darkest: float, brightest: float, noise: float) -> str | None:
        if darkest < -_DEEPEST_READ_NOISE * noise:
            raise ValueError(
                f"image has negative values down to {darkest:g}, which is more than its noise "
                "explains; model='poisson' needs counts, so subtract less or use model='tv'"
            )
        return super().caution(darkest, brightest, noise)

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor:
        factor = 0.5 * channels**_CHANNEL_POWER if dims == 2 else _VOLUME_WEIGHT["poisson"]
        # With only a few photons on black, the rule would flatten them all.
        return factor * (scene.contrast / _counts(scene) * scene.noisiness**1.5).clamp_max(1)

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        level, mean = task.scene.pedestal, _counts(task.scene)
        # A few photons on black lie far above their mean.
        counts = (mean * mean.hypot(task.scene.contrast)).sqrt()
        pedestal = per_sample(level, task.observed)
        canvas = Canvas(task.observed - pedestal, task.kernel)
        # Times a typical count, the divergence curves like the squared error, and takes its steps.
        fit = Fit((1 - canvas.outside) * per_sample(counts, task.observed), photons=True)
        n = _numbers(task, task.weight * counts)
        top = n.ceiling if task.is_blown else torch.full_like(level, math.inf)
        n = n._replace(lower=n.lower - level, upper=n.upper - level, ceiling=top - level)
        return canvas.crop(_solve_on_graph(task, canvas, fit, n)) + pedestal


def _counts(scene: Scene) -> Tensor:
    return (scene.brightness - scene.pedestal).maximum(1e-3 * scene.contrast)


def _numbers(task: Task, weight: Tensor) -> Numbers:
    scene = task.scene
    gain = 2 * scene.noisiness.sqrt()
    # In a volume, or behind a blown highlight, x has far to go, which takes longer steps.
    is_far = task.is_blown or len(task.gains) > 2
    return Numbers(
        step=(15 if is_far else 1.3) / scene.noisiness**0.6,
        gradient_gain=gain,
        image_gain=(0.3 if len(task.gains) == 2 else 0.1) * gain,
        weight=weight / gain,
        lower=scene.lower,
        upper=torch.full_like(scene.upper, math.inf) if task.is_blown else scene.upper,
        ceiling=ceiling(scene),
    )


def _solve_on_graph(task: Task, canvas: Canvas, fit: Fit, numbers: Numbers) -> Tensor:
    fused = False if task.differentiable else task.fused
    return solve_on_graph(canvas, fit, numbers, task.iterations, fused, task.gains)


def trust_in_pixels(task: Task, canvas: Canvas) -> Tensor:
    """The weight of each pixel's squared error. It is 0 outside the frame."""
    if task.is_blown:
        return canvas.embed(trust_near_lights(task.observed, task.scene))
    return (1 - canvas.outside)[None, None]


class Paper(Model):
    """‖Kx − b‖₁ + weight·(‖Wx‖₁/150 + TV(x)) on a box: the paper's terms, in its proportions."""

    minds_outliers = False
    iterations = volume_iterations = 150

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor:
        factor = 0.5 * channels**_CHANNEL_POWER if dims == 2 else _VOLUME_WEIGHT["paper"]
        return factor * scene.noisiness.sqrt()

    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        weight, sparsity, gain, dims = task.weight, task.weight / 150, 2**-8, len(task.gains)
        gradient: op.LinearOperator = op.Gradient(dims)
        if min(task.gains) < 1:
            gains = task.observed.new_tensor(task.gains).view(-1, *[1] * (1 + dims))
            gradient = op.Diagonal(gains) @ gradient
        terms = [
            Term(fn.L1(), op.Blur(task.kernel, "valid", dims=dims), offset=task.observed),
            Term(fn.L1(sparsity), gain * op.Haar(4, dims)),
            Term(fn.L21(weight, _COUPLED), gradient),
        ]
        sigma = _sigma(task.scene, torch.ones_like(weight), sparsity / gain, weight / 3)
        return _solve_with_margin(Problem(_box(task), terms), task, sigma)


def _sigma(scene: Scene, *duals: Tensor) -> Tensor:
    """Fixed steps, so that tiles agree: each dual's size over its norm, against how far x moves."""
    movement = (scene.noise * scene.contrast).sqrt()
    ratios = torch.stack(duals, 1) / movement[:, None]
    return torch.where(ratios > 0, ratios, 1e-6)


def _box(task: Task) -> fn.Box:
    return fn.Box(*(per_sample(end, task.observed) for end in (task.scene.lower, task.scene.upper)))


def _solve_with_margin(problem: Problem, task: Task, sigma: Tensor) -> Tensor:
    """Solve for all the pixels whose light reached the frame, and return those inside it."""
    around = [margins(taps) for taps in task.kernel.shape[2:]]
    padding = [each for pair in around[::-1] for each in pair]
    start = torch.nn.functional.pad(task.observed, padding, "replicate")
    solver = DR2(sigma=sigma / 2, tol=0, max_iter=task.iterations, fused=task.fused)
    if task.differentiable:  # The solver's own gradient is that of a run to convergence.
        norms = usable_norms(problem, start)
        tau = solver.automatic_fill / load(sigma / 2, norms)
        steps = Steps(tau, sigma / 2, start.new_full((), relaxation_at(solver.relaxation, 0)))
        x = run_fixed(solver, problem.prepare(start), start, steps, norms, task.iterations)
    else:
        x = solver(problem, start).x
    return torch.nn.functional.pad(x, [-each for each in padding])
