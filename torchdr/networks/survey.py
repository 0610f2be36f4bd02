"""What a network learns of a problem before its first layer: its noise, contrast and coverage."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchdr.core.batch import dot, flat, median_of, per_sample, ratio, squared
from torchdr.core.checks import on_host
from torchdr.core.warn import warn
from torchdr.networks.fit import NormalEquations, root_mean_square
from torchdr.networks.pyramid import Pyramid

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
# An operator whose response to a constant is below this everywhere does not see it.
_BLIND = 0.01
# A bright spot lies so many contrasts from the mean, and raises the contrast by this factor.
_OUTLIER, _SPOILING = 6.0, 1.3
# If the fit leaves this share of white noise, what it leaves of y is nearly all noise. That counts
# as uneven if its variance rises with y, by this factor in all.
_LEAST_LEFT, _UNEVEN = 0.1, 4.0
# Below this share of y, it may as well be detail that the fit has not reached.
_LEAST_UNEVEN = 0.015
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
    first = (fit := _FirstFit(equations))(equations.target)
    if (peak := on_host(fit.peak)) is not None and peak.min() < _BLIND and y.any():
        warn(
            "the operator loses the lowest frequencies, so the result's mean is arbitrary and its "
            "broad shading may be wrong; a solver that is run to convergence may find more of that"
        )
    noise = _noise(fit, y, first) if noise is None else noise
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
    fit = _FirstFit(equations)
    return _noise(fit, y, fit(equations.target))


def bright_spots(x: Tensor) -> Tensor:
    """Whether each pixel is one of a few, such as metal in CT, that make up the contrast."""
    deviations = x - x.mean(tuple(range(2, x.ndim)), keepdim=True)
    contrast = rest = root_mean_square(deviations)
    for _ in range(2):
        rest = root_mean_square(deviations.abs().minimum(_OUTLIER * rest))
    return (deviations.abs() > _OUTLIER * rest) & (contrast > _SPOILING * rest)


class _FirstFit:
    """A nearly exact fit. It sets out from the constant that fits best."""

    def __init__(self, equations: NormalEquations) -> None:
        self.equations, self.response = equations, equations.gram(torch.ones_like(equations.target))
        self.pyramid = Pyramid(self.response)
        self.peak = per_sample(flat(self.response.detach()).abs().amax(1), self.response)

    def __call__(self, target: Tensor) -> Tensor:
        dims, response = tuple(range(2, target.ndim)), self.response
        level = target.mean(dims, keepdim=True) / (response.mean(dims, keepdim=True).abs() + 1e-3)
        # The penalty must not outweigh the little that a high-pass operator keeps of slow changes.
        smoothing = LEAST_SMOOTHING * (4 * self.peak).clamp(_BLIND, 1.0)
        start = target + level * (1 - response)
        return self.equations.smooth_fit(target, smoothing, start, FIRST_STEPS, self.pyramid)


def _contrast(x: Tensor, noise: Tensor) -> Tensor:
    """The standard deviation. A blank image gets one that its noise or its rounding would hide."""
    variation = root_mean_square(x - x.mean(tuple(range(2, x.ndim)), keepdim=True))
    return variation.maximum(noise / 2).clamp_min(1e-4)


def _noise(fit: _FirstFit, y: Tensor, first: Tensor) -> Tensor:
    """Compares what the first fit leaves of y with what it leaves of unit noise.

    The residual holds the noise and some fine detail, so only its quietest windows count. They are
    chosen by their neighbours, which keeps the choice from favouring a lucky draw of the noise.
    """
    equations = fit.equations
    operator, unit = equations.operator, per_sample(equations.unit.flatten(), y)
    size = per_sample((equations.unit * equations.gain.sqrt()).flatten(), y)
    # An exact zero is taken for a measurement that was not made, and a clipped one has no noise.
    is_measured = (y != 0) & ~_is_clipped(y)
    probe = _white_noise(y) * is_measured
    gain = equations.gain.sqrt()
    fitted = fit(operator.adjoint_for(probe, first) / gain) / gain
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
    if not y.is_complex():
        is_uneven = _grows_with(_window_means(y), ratio(left, expected), expected > 0)
        is_uneven &= expected.sum(1) > _LEAST_LEFT * (expected > 0).sum(1)
        overall = ratio(left.sum(1), expected.sum(1))
        is_uneven &= overall > _LEAST_UNEVEN**2 * flat(squared(y / size)).mean(1)
        variance = overall.where(is_uneven, variance)
    return variance.nan_to_num(0, 0).sqrt() * size.flatten()


def _is_clipped(y: Tensor) -> Tensor:
    """Runs of one value. If most of y is like that, it has no noise, and they are data."""
    is_level = (y == y.roll(1, -1)) & (y == y.roll(-1, -1)) & (y != 0)
    is_rare = 2 * flat(is_level).sum(1) < flat(y != 0).sum(1)
    return is_level & is_rare.view(-1, *[1] * (y.ndim - 1))


def _grows_with(levels: Tensor, variances: Tensor, counts: Tensor) -> Tensor:
    """As that of photons, or their logarithms, does. The quietest windows then say too little."""
    ranks = levels.masked_fill(~counts, math.inf).argsort(dim=1, stable=True).argsort(1)
    quarters = 4 * ranks // counts.sum(1, keepdim=True).clamp_min(1)
    medians = torch.stack([median_of(variances, quarters == k) for k in range(4)], 1)
    return (medians.diff() > 0).all(1) & (medians[:, -1] > _UNEVEN * medians[:, 0])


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
