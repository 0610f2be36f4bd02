"""The model for skies and cells: a smooth scene plus points, seen through photon noise."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr import functions as fn
from torchdr.core.batch import Scalar, per_sample
from torchdr.core.blocks import Blocks
from torchdr.core.checks import trusting_values
from torchdr.core.linalg import laplacian
from torchdr.functions.block_sum import block_sum
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.measure.scene import Scene
from torchdr.imaging.models.base import Task
from torchdr.imaging.models.variational import Poisson, photon_fit
from torchdr.problem import Problem, Term
from torchdr.solvers.methods.dr2 import DR2

# The factors on u, p and Hu in the stack, beside 1 on the blurred scene. They set how fast it
# converges, and not to what.
_GAINS = (0.055, 0.032, 0.3)
# A star between pixels is at least this wide, in pixels², so stars are restored to that width.
# Asked to be one pixel, it would get a moat. Dividing by such a point lengthens the kernel.
_POINT_VARIANCE, _SPARE = 0.3, 3
# The share of a star's light that a measured PSF puts in the wrong place.
_PSF_ERROR = 0.1
# Whatever the PSF, a star must stand about so many standard errors out of the noise.
_STAR_PRICE = 2.5


class Smooth(Poisson):
    """KL(b, K(u + p)) + w·Σ‖Hu‖ + λ·Σp, for u and p ≥ 0, where Hu is the Hessian. x is u + p.

    Both weights follow the photon noise at each pixel. λ/w is set by the PSF's own curvature, so
    what is much sharper than the PSF becomes points.
    """

    iterations, volume_iterations, blown_iterations, point_iterations = 150, 60, 150, 150
    allows_for_kernel = takes_grids = False
    has_points = True
    voxels = Poisson.voxels // 8

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor:
        return (1.1 if dims == 2 else 0.9) * scene.noise

    @trusting_values()
    def solve(self, task: Task) -> Tensor:
        assert task.weight is not None
        pedestal = per_sample(task.scene.pedestal, task.observed)
        kernel = _narrowed(task.kernel) if task.shows_stars else task.kernel
        canvas = Canvas(task.observed - pedestal, kernel, seen=task.seen)
        guess, graph = canvas.extended(), _Graph(canvas, task.gains)
        mean = per_sample(task.scene.counts, guess)
        level = canvas.blurred(canvas.transform(guess)).maximum(0.05 * mean)

        sharpness = task.kernel.square().sum(canvas.dims, keepdim=True).sqrt()
        weight = per_sample(task.weight, guess) * sharpness * (mean / level).sqrt()
        bends = _hessian(pad(task.kernel, [2, 2] * len(task.gains)), task.gains)
        price = (
            len(task.gains)
            * torch.linalg.vector_norm(bends, dim=1).sum(canvas.dims, keepdim=True).sqrt()
        )
        trust = canvas.inside
        if task.shows_stars:
            # Where the data counts for less, so does the price, or light would leak into u.
            share = _share_of_photons(task, canvas, guess, level)
            trust, price = trust * share, _STAR_PRICE * share.sqrt()
        parts = [
            photon_fit(task, trust, guess, task.scene.counts),
            fn.Box((per_sample(task.scene.lower, guess) - pedestal).clamp_min(0)),
            fn.Conjugate(fn.Box(upper=price * weight)),  # That is λ·p for p ≥ 0.
            fn.L21(weight[:, None]),
        ]
        start = [guess, _GAINS[0] * guess, 0 * guess, 0 * _hessian(guess, task.gains)]
        graph.blocks = blocks = Blocks.of(start)
        units = torch.stack([torch.full_like(task.weight, 1 / a) for a in (1, *_GAINS)], 1)
        # With τσ = 1, DR2 is the classical Douglas-Rachford method.
        one = guess.new_ones(())
        solver = DR2(one, one, 1.8, max_iter=task.iterations, fused=False)
        problem = Problem(block_sum(parts, blocks, units), [Term(graph)])
        _, u, p, _ = blocks.split(solver.take_steps(problem, blocks.join(start)))
        return canvas.crop(u / _GAINS[0] + p / _GAINS[1], task.margins) + pedestal


def _narrowed(kernel: Tensor) -> Tensor:
    """The kernel that gives this one on a point of `_POINT_VARIANCE`, or on a narrower one."""
    if kernel.ndim > 4:
        return kernel
    kernel = pad(kernel, [_SPARE] * 4)
    sides, spectrum = kernel.shape[2:], torch.fft.rfft2(kernel)
    # An undersampled PSF has little width to give up. This is that of a Gaussian with its peak.
    own = 1 / (2 * math.pi * kernel.amax((2, 3), keepdim=True))
    variance = (own / 2).clamp_max(_POINT_VARIANCE)
    for gains in ((1, 0), (0, 1)):
        spectrum = spectrum / (1 - variance / 2 * laplacian(sides, kernel, gains))
    narrow: Tensor = torch.fft.irfft2(spectrum, sides)
    return narrow


def _share_of_photons(task: Task, canvas: Canvas, observed: Tensor, level: Tensor) -> Tensor:
    """The variance of the photons, over that of all errors. At a star, the PSF's error is one."""
    spectrum = canvas.transform(observed)
    surroundings = canvas.image_of(spectrum * canvas.power.square()).minimum(level)
    variance = per_sample(task.scene.noise.square() / task.scene.counts, level) * level
    return variance / (variance + (_PSF_ERROR * (level - surroundings)).square())


class _Graph(fn.Indicator):
    """The stacks (K(u + p), a·u, b·p, c·Hu), for the gains a, b and c."""

    blocks: Blocks

    def __init__(self, canvas: Canvas, axis_gains: tuple[float, ...]) -> None:
        super().__init__()
        a, b, c = _GAINS
        self.canvas, self.axis_gains = canvas, axis_gains
        # How freely u and p move at each frequency. H*H is the square of the Laplacian.
        self.of_u = 1 / (a**2 + (c * laplacian(canvas.size, canvas.power, axis_gains)).square())
        self.of_both = 1 / (1 + canvas.power * (self.of_u + b**-2))

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.project(x)

    def project(self, x: Tensor) -> Tensor:
        (blurred, u, p, bends), (a, b, c), canvas = self.blocks.split(x), _GAINS, self.canvas
        u = self.of_u * canvas.transform(a * u + c * _hessian_adjoint(bends, self.axis_gains))
        p, blurred = canvas.transform(p / b), canvas.transform(blurred)
        misfit = self.of_both * (blurred - canvas.spectrum * (u + p))
        pull = canvas.spectrum.conj() * misfit
        u, p = canvas.image_of(u + self.of_u * pull), canvas.image_of(b * p + pull / b)
        bends = _hessian(c * u, self.axis_gains)
        return self.blocks.join([canvas.image_of(blurred - misfit), a * u, p, bends])


def _pairs(gains: tuple[float, ...]) -> list[tuple[int, int, float]]:
    """The Hessian's distinct entries. A mixed one stands for two."""
    pairs = itertools.combinations_with_replacement(range(-len(gains), 0), 2)
    return [(i, j, gains[i] * gains[j] * math.sqrt(1 + (i != j))) for i, j in pairs]


def _hessian(x: Tensor, gains: tuple[float, ...]) -> Tensor:
    """Periodic second differences, stacked in dimension 1."""
    slopes = {dim: x.roll(-1, dim) - x for dim in range(-len(gains), 0)}
    entries = [
        (slopes[i].roll(1 if i == j else -1, j) - slopes[i]) * a for i, j, a in _pairs(gains)
    ]
    return torch.stack(entries, 1)


def _hessian_adjoint(bends: Tensor, gains: tuple[float, ...]) -> Tensor:
    slopes: dict[int, Tensor] = {}
    for entry, (i, j, a) in zip(bends.unbind(1), _pairs(gains), strict=True):
        slopes[i] = (entry.roll(-1 if i == j else 1, j) - entry) * a + slopes.get(i, 0)
    return torch.stack([each.roll(1, dim) - each for dim, each in slopes.items()]).sum(0)
