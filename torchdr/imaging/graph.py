"""Total-variation deblurring by Douglas-Rachford on the graph of the blur and the gradient.

The unknown is the stack (z, g, u) = (Kx, a∇x, cx), on a periodic canvas. Projecting on that
subspace is one solve in the Fourier domain. All else is pointwise: the fit of z to the pixels that
were seen, the variation of g, and the bounds on u. DR2 with the identity as its operator and τσ = 1
is the classical Douglas-Rachford method for these two parts.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchdr import functions as fn
from torchdr.core.batch import Scalar, clip, per_sample
from torchdr.core.checks import readable
from torchdr.functions._projections import onto_l2_balls
from torchdr.imaging.canvas import Canvas, laplacian
from torchdr.native.binding import is_plain, library
from torchdr.native.graph import run_on_graph
from torchdr.problem import Problem, Term
from torchdr.solvers.dr2 import DR2
from torchdr.solvers.fixed import run_fixed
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


def solve_on_graph(
    canvas: Canvas, trust: Tensor, numbers: Numbers, iterations: int, fused: bool | None
) -> Tensor:
    """x on the whole canvas. `trust` weighs the squared error of each pixel, and is 0 outside the
    frame. `fused=False` is differentiable.
    """
    guess = canvas.extended()
    flat_gradient = [torch.zeros_like(guess)] * 2
    start = torch.stack([guess, *flat_gradient, per_sample(numbers.image_gain, guess) * guess], 1)
    on_cpu = readable(start) and start.is_cpu and is_plain(start) and is_plain(canvas.spectrum)
    if fused is not False and on_cpu and library():
        data = (
            canvas.observed,
            trust,
            canvas.spectrum,
            torch.cat(laplacian(canvas.size, canvas.power)),
        )
        return run_on_graph(
            start.contiguous(), *data, torch.stack(numbers, 1), _RELAXATION, iterations
        )

    term = Term(_Pointwise(canvas.observed[:, None], trust[:, None], numbers))._replace(
        dual_shape=start.shape
    )
    steps = Steps(numbers.step, 1 / numbers.step[:, None], start.new_full((), _RELAXATION))
    problem, norms = Problem(_Graph(canvas, numbers), [term]), start.new_ones(1)
    stack = run_fixed(DR2(), problem, start, steps, norms, iterations, compiled=bool(fused))
    return stack[:, 3] / per_sample(numbers.image_gain, guess)


class _Graph(fn.Indicator):
    def __init__(self, canvas: Canvas, numbers: Numbers) -> None:
        super().__init__()
        self.a, self.c = (per_sample(each, canvas.observed) for each in numbers[1:3])
        rows, columns = laplacian(canvas.size, canvas.power)
        gram = canvas.power + self.a.square() * (rows[:, None] + columns) + self.c.square()
        self.canvas, self.inverse = canvas, 1 / gram
        self.back_projection = canvas.spectrum.conj() * self.inverse

    def project(self, x: Tensor) -> Tensor:
        z, down, across, u = x.unbind(1)
        adjoint = (down.roll(1, -2) - down) + (across.roll(1, -1) - across)
        rest = rfft2(torch.addcmul(self.c * u, self.a, adjoint))
        spectrum = torch.addcmul(rest * self.inverse, rfft2(z), self.back_projection)
        image = irfft2(spectrum, self.canvas.size)
        gradient = (self.a * (image.roll(-1, dim) - image) for dim in (-2, -1))
        return torch.stack([self.canvas.blurred(spectrum), *gradient, self.c * image], 1)


class _Pointwise(fn.MonotoneOperator):
    """Knows its resolvent only for σ = 1/step, which it works out in advance."""

    def __init__(self, observed: Tensor, trust: Tensor, numbers: Numbers) -> None:
        super().__init__()
        step, _, c, self.weight, *bounds, ceiling = (per_sample(n, observed) for n in numbers)
        self.offset, self.share = observed / step, trust / (trust + 1 / step)
        # The dual of the fit is trust·(Kx − b), which for a clipped pixel cannot be positive.
        self.most = torch.full_like(observed, math.inf).masked_fill(observed >= ceiling, 0)
        # Infinite bounds stay out of the product, which would give c a NaN gradient.
        self.bounds = [b.where(b.isinf(), c / step * b.nan_to_num(0, 0, 0)) for b in bounds]

    def inverse_resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        z, g, u = x.split([1, 2, 1], 1)
        fit = ((z - self.offset) * self.share).clamp_max(self.most)
        return torch.cat([fit, onto_l2_balls(g, self.weight, (1, 2)), u - clip(u, *self.bounds)], 1)
