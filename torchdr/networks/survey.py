"""What a network learns of a problem before its first layer: its noise, contrast and coverage."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchdr.core.batch import dot, flat, median_of, per_sample, squared
from torchdr.networks.fit import NormalEquations, root_mean_square

# The first fit is nearly exact: its penalty on the gradient only fills in what A does not see.
LEAST_SMOOTHING = 0.005
# Steps of conjugate gradients for the first fit, and for the one that allows for the noise.
FIRST_STEPS = 20
_SECOND_STEPS = 10
# The second fit's penalty, over the squared ratio of noise to contrast.
_SMOOTHING_PER_NOISE = 4.0
# Exact data is taken to have this share of the contrast as noise, which keeps the weights finite.
_LEAST_NOISINESS = 0.003
# The noise is read from windows of so many measurements, and from this share of the windows.
_WINDOW = 16
_QUIET_SHARE = 0.1
_PRIME = 2**31 - 1


class Survey(NamedTuple):
    """In the units of the normal equations. All but `start` have one number for each sample."""

    start: Tensor
    contrast: Tensor
    noisiness: Tensor
    """The noise over the contrast."""
    coverage: Tensor
    """The mean eigenvalue of A*A: 1 for denoising, and the share that is kept for a mask."""


def survey(equations: NormalEquations, y: Tensor, noise: Tensor | None) -> Survey:
    """`noise` is in the units of y, and is estimated if it is None."""
    first = _first_fit(equations, equations.target)
    noise = _noise(equations, y, first) if noise is None else noise
    noise = per_sample(noise, first, "noise") / (equations.gain.sqrt() * equations.unit)
    probe = _white_noise(first)
    coverage = per_sample(dot(probe, equations.gram(probe)) / dot(probe, probe), first)
    coverage = coverage.clamp(1e-3, 1.0)
    smoothing = LEAST_SMOOTHING * (1 - coverage)
    smoothing = smoothing + _SMOOTHING_PER_NOISE * (noise / _contrast(first, noise)).square()
    start = equations.smooth_fit(equations.target, smoothing, first, _SECOND_STEPS)
    contrast = _contrast(start, noise)
    noisiness = ((noise / contrast).square() + _LEAST_NOISINESS**2).sqrt()
    return Survey(start, contrast, noisiness, coverage)


def estimate_noise(equations: NormalEquations, y: Tensor) -> Tensor:
    """(B,), in the units of y."""
    return _noise(equations, y, _first_fit(equations, equations.target))


def _first_fit(equations: NormalEquations, target: Tensor) -> Tensor:
    """It sets out from the constant that fits best, since the steps fill a large hole slowly."""
    dims, response = tuple(range(2, target.ndim)), equations.gram(torch.ones_like(target))
    level = target.mean(dims, keepdim=True) / (response.mean(dims, keepdim=True).abs() + 1e-3)
    start = target + level * (1 - response)
    return equations.smooth_fit(target, LEAST_SMOOTHING, start, FIRST_STEPS)


def _contrast(x: Tensor, noise: Tensor) -> Tensor:
    """The standard deviation. A blank image gets one that its noise or its rounding would hide."""
    variation = root_mean_square(x - x.mean(tuple(range(2, x.ndim)), keepdim=True))
    return variation.maximum(noise / 2).clamp_min(1e-4)


def _noise(equations: NormalEquations, y: Tensor, first: Tensor) -> Tensor:
    """Compares what the first fit leaves of y with what it leaves of unit noise.

    The residual holds the noise and some fine detail, so only its quietest windows count. They are
    chosen by their neighbours, which keeps the choice from favouring a lucky draw of the noise.
    """
    operator, unit = equations.operator, per_sample(equations.unit.flatten(), y)
    size = per_sample((equations.unit * equations.gain.sqrt()).flatten(), y)
    # An exact zero is taken for a measurement that was not made.
    is_measured = y != 0
    probe = _white_noise(y) * is_measured
    fitted = _first_fit(equations, operator.adjoint_for(probe, first) / equations.gain)
    left = _window_means(squared((y - unit * operator(first)) / size) * is_measured)
    expected = _window_means(squared(probe - operator(fitted)) * is_measured)

    # Windows with nothing in them go last, and the others keep their order.
    order = (expected == 0).int().argsort(dim=1, stable=True)
    ratios = (left / expected).gather(1, order).nan_to_num(math.inf, math.inf)
    neighbours = ratios.roll(1, 1) + ratios.roll(-1, 1)
    ratios = ratios.gather(
        1, neighbours.masked_fill(ratios.isinf(), math.inf).argsort(dim=1, stable=True)
    )
    count = _QUIET_SHARE * ratios.isfinite().sum(1, keepdim=True)
    is_quiet = torch.arange(ratios.shape[1], device=y.device) < count
    variance = median_of(ratios, is_quiet)
    return variance.nan_to_num(0, 0).sqrt() * size.flatten()


def _window_means(x: Tensor) -> Tensor:
    """(B, windows). They are squares in the last two dimensions, where those are large enough."""
    rows = min(x.shape[-2], math.isqrt(_WINDOW)) if x.ndim > 2 else 1
    planes = x.reshape(len(x), -1, x.shape[-2] if x.ndim > 2 else 1, x[0].shape[-1:].numel())
    window = rows, min(_WINDOW // rows, planes.shape[-1])
    return flat(functional.avg_pool2d(planes, window))


def _white_noise(like: Tensor) -> Tensor:
    """Uniform noise of variance 1, from a hash, so that it is the same in every sample and call."""
    parts = 2 if like.is_complex() else 1
    index = torch.arange(parts * like[0].numel(), device=like.device)
    state = (index * 48271 + 11) % _PRIME
    for _ in range(3):
        state = (state * state + index) % _PRIME
    values = (state.to(like.real.dtype) / _PRIME - 0.5) * math.sqrt(12 / parts)
    values = torch.complex(*values.chunk(2)) if like.is_complex() else values
    return values.view(like.shape[1:]).expand_as(like).contiguous()
