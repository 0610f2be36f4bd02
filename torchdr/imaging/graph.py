"""Total-variation deblurring by Douglas-Rachford on the graph of the blur and the gradient.

The unknown is the stack (z, g, u) = (Kx, a∇x, cx), on a periodic canvas. Projecting on that
subspace is one solve in the Fourier domain. All else is pointwise: the fit of z to the pixels that
were seen, the variation of g, and the bounds on u. DR2 with the identity as its operator and τσ = 1
is the classical Douglas-Rachford method for these two parts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr.backends.native.binding import is_plain, library
from torchdr.backends.native.graph import run_on_graph
from torchdr.core.batch import Scalar, clip, per_sample
from torchdr.core.checks import readable
from torchdr.functions._projections import onto_l2_balls
from torchdr.imaging.canvas import Canvas, laplacian
from torchdr.problem import Problem, Term
from torchdr.solvers.fixed import run_fixed
from torchdr.solvers.methods.dr2 import DR2
from torchdr.solvers.types import Steps

_RELAXATION = 1.9


class Numbers(NamedTuple):
    """Each is (B,). The engine reads them in this order."""

    step: Tensor
    gradient_gain: Tensor
    """a"""
    image_gain: Tensor
    """c"""
    weight: Tensor
    """The weight of ‖g‖, which is that of the total variation over a."""
    lower: Tensor
    upper: Tensor
    ceiling: Tensor
    """A pixel at or above this was clipped, and only says that Kx is no darker."""


class Fit(NamedTuple):
    """How z is compared with the canvas's observation."""

    trust: Tensor
    """The weight of each pixel's error. It is 0 outside the frame."""
    photons: bool = False
    """Whether the error is the Kullback-Leibler divergence, and not half the square."""


def solve_on_graph(
    canvas: Canvas,
    fit: Fit,
    numbers: Numbers,
    iterations: int,
    fused: bool | None,
    gains: Sequence[float] = (1, 1),
) -> Tensor:
    """x on the whole canvas. ∇ has a gain for each dimension. `fused=False` is differentiable."""
    guess = canvas.extended()
    flat_gradient = [torch.zeros_like(guess)] * len(gains)
    start = torch.stack([guess, *flat_gradient, per_sample(numbers.image_gain, guess) * guess], 1)
    del guess, flat_gradient
    roughness = laplacian(canvas.size, start, gains)
    on_cpu = readable(start) and start.is_cpu and is_plain(start) and is_plain(canvas.spectrum)
    if fused is not False and on_cpu and library():
        images = (canvas.observed, canvas.spectrum, fit.trust, roughness)
        settings = (torch.stack(numbers, 1), gains, fit.photons, _RELAXATION)
        return run_on_graph(start.contiguous(), images, *settings, iterations)

    term = Term(_Pointwise(canvas.observed[:, None], fit, numbers))._replace(dual_shape=start.shape)
    steps = Steps(numbers.step, 1 / numbers.step[:, None], start.new_full((), _RELAXATION))
    problem, norms = Problem(_Graph(canvas, numbers, roughness, gains), [term]), start.new_ones(1)
    stack = run_fixed(DR2(), problem, start, steps, norms, iterations, compiled=bool(fused))
    return stack[:, -1] / per_sample(numbers.image_gain, canvas.observed)


class _Graph(fn.Indicator):
    def __init__(
        self, canvas: Canvas, numbers: Numbers, roughness: Tensor, gains: Sequence[float]
    ) -> None:
        super().__init__()
        a, self.c = (per_sample(each, canvas.observed) for each in numbers[1:3])
        self.a = {dim: a * gain for dim, gain in zip(canvas.dims, gains, strict=True)}
        self.canvas, self.inverse = canvas, 1 / (canvas.power + a**2 * roughness + self.c**2)
        self.back_projection = canvas.spectrum.conj() * self.inverse

    def project(self, x: Tensor) -> Tensor:
        canvas, (z, *g, u) = self.canvas, x.unbind(1)
        rest = self.c * u
        for dim, a in self.a.items():
            rest = torch.addcmul(rest, a, g[dim].roll(1, dim) - g[dim])
        spectrum = canvas.transform(rest) * self.inverse
        spectrum = torch.addcmul(spectrum, canvas.transform(z), self.back_projection)
        image = canvas.image_of(spectrum)
        gradient = (a * (image.roll(-1, dim) - image) for dim, a in self.a.items())
        return torch.stack([canvas.blurred(spectrum), *gradient, self.c * image], 1)


class _Pointwise(fn.MonotoneOperator):
    """Knows its resolvent only for σ = 1/step, which it works out in advance."""

    def __init__(self, observed: Tensor, fit: Fit, numbers: Numbers) -> None:
        super().__init__()
        step, _, c, self.weight, *bounds, ceiling = (per_sample(n, observed) for n in numbers)
        trust = fit.trust[:, None]
        self.divergence = fn.KullbackLeibler(observed, trust) if fit.photons else None
        self.offset, self.share = observed / step, trust / (trust + 1 / step)
        # The dual of the fit has the sign of Kx − b, which for a clipped pixel cannot be positive.
        self.most = torch.full_like(observed, math.inf).masked_fill(observed >= ceiling, 0)
        # Infinite bounds stay out of the product, which would give c a NaN gradient.
        self.bounds = [b.where(b.isinf(), c / step * b.nan_to_num(0, 0, 0)) for b in bounds]

    def inverse_resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        z, g, u = x.split([1, x.shape[1] - 2, 1], 1)
        if self.divergence:
            fit = self.divergence.prox_conjugate(z, step)
        else:
            fit = (z - self.offset) * self.share
        variation = onto_l2_balls(g, self.weight, (1, 2))
        return torch.cat([fit.clamp_max(self.most), variation, u - clip(u, *self.bounds)], 1)
