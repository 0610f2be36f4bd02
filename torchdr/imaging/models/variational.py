"""The variational models of `deblur`. Each is stated so that the image's units do not matter.

docs/deblurring.md says what the constants were fitted on.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr import functions as fn
from torchdr import operators as op
from torchdr.core.batch import per_sample
from torchdr.core.checks import trusting_values
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.measure.faults import ceiling, trust_near_lights
from torchdr.imaging.measure.scene import Scene
from torchdr.imaging.models.base import Model, Task
from torchdr.problem import Problem, Term
from torchdr.solvers.methods.dr2 import DR2

_COUPLED = (1, 2)
_CHANNEL_POWER = 0.3
_DEEPEST_READ_NOISE = 8
# A microscope loses more of the contrast than a camera does, so volumes have their own factors.
_VOLUME_WEIGHT = {"tv": 0.1, "poisson": 0.06, "paper": 0.1}


class TV(Model):
    """½‖Kx − b‖² + weight·TV(x) on a box. A clipped pixel of b is only a lower bound on Kx."""

    iterations, volume_iterations, blown_iterations = 14, 50, 80
    masked_iterations, point_iterations = 40, 160

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor:
        factor = 0.4 * channels**_CHANNEL_POWER if dims == 2 else _VOLUME_WEIGHT["tv"]
        return factor * scene.contrast * scene.noisiness**1.5

    def solve(self, task: Task) -> Tensor:
        canvas = Canvas(task.observed, task.kernel, seen=task.seen)
        return canvas.crop(
            self.on_canvas(task, canvas, trust_in_pixels(task, canvas)), task.margins
        )

    @trusting_values()
    def on_canvas(self, task: Task, canvas: Canvas, trust: Tensor) -> Tensor:
        """The solution with its margin."""
        guess = canvas.extended()
        blur = task.blur("circular", canvas.starts)
        loss: fn.Function = fn.SquaredL2(trust)
        if task.may_be_clipped:
            loss = fn.Saturated(loss, guess >= per_sample(ceiling(task.scene), guess))
        return _solve_with_variation(task, Term(loss, blur, offset=guess), guess)


class Poisson(Model):
    """KL(b, Kx) + weight·TV(x) on a box. The image need only be proportional to the counts."""

    photons = True
    is_outlier_sensitive = False  # A lone photon is no stuck pixel.
    iterations, volume_iterations, point_iterations = 50, 50, 120
    blown_iterations: int | None = 80

    def caution(self, darkest: float, brightest: float, noise: float) -> str | None:
        if darkest < -_DEEPEST_READ_NOISE * noise:
            raise ValueError(
                f"image has negative values down to {darkest:g}, which is more than its noise "
                "explains; this model needs counts, so subtract less or use model='tv'"
            )
        return super().caution(darkest, brightest, noise)

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor:
        factor = 0.5 * channels**_CHANNEL_POWER if dims == 2 else _VOLUME_WEIGHT["poisson"]
        # With only a few photons on black, the rule would flatten them all.
        return factor * (scene.contrast / scene.counts * scene.noisiness**1.5).clamp_max(1)

    @trusting_values()
    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        scene, level, mean = task.scene, task.scene.pedestal, task.scene.counts
        # A few photons on black lie far above their mean.
        counts = (mean * mean.hypot(scene.contrast)).sqrt()
        pedestal = per_sample(level, task.observed)
        canvas = Canvas(task.observed - pedestal, task.kernel, seen=task.seen)
        guess = canvas.extended()
        g = photon_fit(task, canvas.inside, guess, counts)
        scene = scene._replace(lower=scene.lower - level, upper=scene.upper - level)
        task = task._replace(scene=scene, weight=task.weight * counts)
        fit = Term(g, task.blur("circular", canvas.starts))
        return canvas.crop(_solve_with_variation(task, fit, guess), task.margins) + pedestal


def photon_fit(task: Task, trust: Tensor, observed: Tensor, counts: Tensor) -> fn.Function:
    """Times typical `counts`, the divergence curves like the squared error, and takes its steps."""
    g = fn.KullbackLeibler(observed, trust * per_sample(counts, observed))
    top = per_sample(ceiling(task.scene) - task.scene.pedestal, observed)
    return fn.Saturated(g, observed >= top) if task.is_blown else g


def _gradient(task: Task, boundary: str) -> op.Gradient:
    spacing = [1 / each for each in task.gains] if min(task.gains) < 1 else None
    return op.Gradient(len(task.gains), spacing=spacing, boundary=boundary)


def _solve_with_variation(task: Task, fit: Term, start: Tensor) -> Tensor:
    """Minimise the fit plus the total variation on a periodic canvas, by DR2 on the graph."""
    assert task.weight is not None
    variation = Term(fn.L21(task.weight, _COUPLED), _gradient(task, "circular"))
    # A blown highlight, or a star, may be far brighter than white.
    problem = Problem(
        _box(task, has_top=not (task.is_blown or task.has_point_sources)), [fit, variation]
    )
    # In a volume, at a star or behind a blown highlight, x has far to go, so it takes longer steps.
    noisiness, is_volume = task.scene.noisiness, len(task.gains) > 2
    fit_sigma = noisiness**0.6 / (
        15 if task.is_blown or task.has_point_sources or is_volume else 1.3
    )
    variation_sigma = 4 * noisiness * fit_sigma
    tau = (100 if is_volume else 1 / 0.09) / variation_sigma
    if task.has_point_sources:  # The lower bound holds down the ripples, so it must act sooner.
        tau = 1.6 / fit_sigma
    sigma = torch.stack([fit_sigma, variation_sigma], 1)
    solver = DR2(tau, sigma, 1.9, max_iter=task.iterations, fused=task.fused, splitting="graph")
    x: Tensor = solver.take_steps(problem, start)
    return x


def trust_in_pixels(task: Task, canvas: Canvas) -> Tensor:
    """The weight of each pixel's squared error. It is 0 outside the frame."""
    if task.is_blown:
        return canvas.embed(trust_near_lights(task.observed, task.scene)) * canvas.inside
    return canvas.inside


class Paper(Model):
    """‖Kx − b‖₁ + weight·(‖Wx‖₁/150 + TV(x)) on a box: the paper's terms, in its proportions."""

    is_outlier_sensitive = False
    iterations = volume_iterations = 150

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor:
        factor = 0.5 * channels**_CHANNEL_POWER if dims == 2 else _VOLUME_WEIGHT["paper"]
        return factor * scene.noisiness.sqrt()

    @trusting_values()
    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        weight, sparsity, gain, dims = task.weight, task.weight / 150, 2**-8, len(task.gains)
        trust = 1.0 if task.seen is None else task.seen.to(task.observed)
        terms = [
            Term(fn.L1(trust), task.valid_blur(), offset=task.observed),
            Term(fn.L1(sparsity), gain * op.Haar(4, dims)),
            Term(fn.L21(weight, _COUPLED), _gradient(task, "symmetric")),
        ]
        sigma = _sigma(task.scene, torch.ones_like(weight), sparsity / gain, weight / 3)
        solver = DR2(sigma=sigma / 2, max_iter=task.iterations, fused=task.fused)
        start = pad(task.observed, task.margins, "replicate")
        x: Tensor = solver.take_steps(Problem(_box(task), terms), start)
        return x


def _sigma(scene: Scene, *duals: Tensor) -> Tensor:
    """Fixed steps, so that tiles agree: each dual's size over its norm, against how far x moves."""
    movement = (scene.noise * scene.contrast).sqrt()
    ratios = torch.stack(duals, 1) / movement[:, None]
    return torch.where(ratios > 0, ratios, 1e-6)


def _box(task: Task, has_top: bool = True) -> fn.Box:
    lower, upper = (per_sample(end, task.observed) for end in (task.scene.lower, task.scene.upper))
    return fn.Box(lower, upper if has_top else math.inf)
