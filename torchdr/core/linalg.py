"""Batched conjugate gradients, gradient descent, and FFT sizes."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdr.core.batch import dot, norm, per_sample, ratio
from torchdr.core.checks import outside_graphs, readable
from torchdr.core.tables import tabulated

_STEPS_BETWEEN_READS = 5
# The first step of a descent only measures the curvature.
_FIRST_STEP, _MOST_DESCENTS = 1e-3, 1000


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    rhs: Tensor,
    start: Tensor,
    max_iter: int,
    tolerance: Tensor | None = None,
    ends_early: bool = True,
    precondition: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Solve apply(x) = rhs for a positive definite map, each sample by itself.

    A sample takes at least one step, and rests once its residual norm is within `tolerance`.
    With `ends_early`, the host looks now and then whether all samples rest. With
    `precondition`, which must be positive definite too, the norm is the one that it defines.
    """
    x, residual = start, rhs - apply(start)
    direction = precondition(residual) if precondition else residual
    energy = dot(residual, direction)
    active = torch.ones_like(energy, dtype=torch.bool)
    least = None if tolerance is None else tolerance.square()
    for index in range(1, max_iter + 1):
        image = apply(direction)
        length = per_sample(ratio(energy, dot(direction, image)) * active, x)
        x, residual = x.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        descent = precondition(residual) if precondition else residual
        previous, energy = energy, dot(residual, descent)
        direction = descent.addcmul(per_sample(ratio(energy, previous) * active, x), direction)
        if least is not None:
            active = active & (energy > least)
            looks = ends_early and index % _STEPS_BETWEEN_READS == 0 and index < max_iter
            if looks and readable(active) and not active.any():
                break
    return x


@outside_graphs
def descended(slope: Callable[[Tensor], Tensor], x: Tensor, tolerance: Tensor) -> Tensor:
    """Where the slope of a function with curvature at least 1 has a norm below the (B,) tolerance.

    The steps follow the curvature that was last met (Malitsky and Mishchenko, 2020).
    """
    gradient, step = slope(x), x.real.new_full((len(x),), _FIRST_STEP)
    growth, rounding = torch.full_like(step, math.inf), 10 * torch.finfo(x.dtype).eps * norm(x)
    for _ in range(_MOST_DESCENTS):
        if not (goes_on := norm(gradient) > tolerance.maximum(rounding)).any():
            break
        moved = x - per_sample(step * goes_on, x) * gradient
        next_gradient = slope(moved)
        with torch.no_grad():
            safe = (norm(moved - x) / (2 * norm(next_gradient - gradient))).nan_to_num(1, 1)
            next_step = torch.minimum((1 + growth).sqrt() * step, safe)
        x, gradient, step, growth = moved, next_gradient, next_step, next_step / step
    return x


def smooth_size(size: int, multiple: int = 2) -> int:
    """The least multiple of `multiple` from `size` on with no prime factor above 5."""
    size += -size % multiple
    while 30 ** size.bit_length() % size:
        size += multiple
    return size


def laplacian(size: Sequence[int], like: Tensor, gains: Sequence[float] = (1, 1)) -> Tensor:
    """The half spectrum of ∇*∇, where ∇ has a gain along each dimension."""
    return _laplacian(like, tuple(size), tuple(gains))


@tabulated
def _laplacian(like: Tensor, size: tuple[int, ...], gains: tuple[float, ...]) -> Tensor:
    parts = []
    for dim, (side, gain) in enumerate(zip(size, gains, strict=True), 1):
        frequencies = torch.fft.rfftfreq if dim == len(size) else torch.fft.fftfreq
        waves = (math.pi * frequencies(side, dtype=like.dtype, device=like.device)).sin()
        parts.append(4 * gain**2 * waves.square())
    return functools.reduce(lambda total, part: total[..., None] + part, parts)
