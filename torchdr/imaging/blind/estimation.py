"""Estimating a blur from the blurred image alone.

From a small copy of the image up to its full size, two steps take turns. One finds a cartoon with
few, sharp edges that explains the image under the present kernel, by putting a price on each
nonzero gradient (an L0 penalty). The other fits the kernel to that cartoon's edges.
The constants were chosen with simulated blurs; docs/deblurring.md names the photographs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from torchdr.core.batch import at_least_single
from torchdr.core.linalg import laplacian
from torchdr.imaging import kernels
from torchdr.imaging.blind import evidence, kernel_fit
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.measure import masks
from torchdr.imaging.models.base import Model
from torchdr.imaging.models.variational import TV
from torchdr.imaging.options import Details, Options
from torchdr.imaging.restore import Advance, restore

_LARGEST_KERNEL = 101
# Room to spare lets a kernel stray, and too little cuts it short. So two sizes are tried.
_SHARES_OF_THE_SIDE = (0.22, 0.135)
_SMALLEST_IMAGE = 32
_LARGEST_REGION = 640
_REGION_CELL = 16
_COARSEST_KERNEL = 5
_SCALE_STEP = 1.25
_ROUNDS_PER_SCALE = 7
_MARGIN = 3
# The price of an edge falls from the first to the last, for an image with a variance of 1.
_FIRST_PRICE, _LAST_PRICE = 0.3, 0.008
_COUPLING_GROWTH, _LAST_COUPLING = 2.0, 50.0
# An image with crisp edges is sharp, unless a long kernel clearly sharpens it: noise is crisp too.
_CRISP, _LONG, _CLEARLY = 1.72, 3.0, 0.95
# Slopes that are spread this evenly, as in a gradient, say nothing of a blur.
_WITHOUT_EDGES = 0.92
_UNCHANGED = ", so it is left as it is; give a kernel if you know one"


class Estimate(NamedTuple):
    kernel: Tensor
    """(h, w). It is 1 × 1 if the image is sharp, or if no kernel explains it."""
    caution: str | None = None


@torch.no_grad()
def estimate(image: Tensor, size: int | None = None) -> Estimate:
    """The blur of one (C, H, W) image, within `size` × `size` pixels."""
    identity = at_least_single(image.new_ones(1, 1))
    if min(image.shape[1:]) < _SMALLEST_IMAGE:
        return Estimate(identity, f"the image is too small to estimate its blur{_UNCHANGED}")
    region = at_least_single(_most_informative(image, max(_LARGEST_REGION, 4 * (size or 0))))
    region = (region / region.abs().max().clamp_min(torch.finfo(region.dtype).tiny)).float()
    grey = region.mean(0)[None, None]
    if not grey.std() > 1e-5 or (size or 3) < 3:
        return Estimate(identity)

    grey, side = (grey - grey.mean()) / grey.std(), min(grey.shape[2:])
    widest = min(_LARGEST_KERNEL / _SHARES_OF_THE_SIDE[0], side)
    sizes = [min(size, side // 2)] if size else [round(s * widest) | 1 for s in _SHARES_OF_THE_SIDE]
    with torch.autocast(image.device.type, enabled=False):
        candidates = [_coarse_to_fine(grey, _clipped(region), each) for each in sizes]
        kernel = max(candidates, key=lambda each: evidence.likelihood(grey, each))
        restored = restore(grey, kernel, TV(), Options(bounds=(-math.inf, math.inf)))[0]
        before, after = (evidence.edge_spread(each) for each in (grey, restored))
        is_crisp = evidence.crispness(grey) > _CRISP
    if is_crisp and not (evidence.radius(kernel) > _LONG and after < _CLEARLY * before):
        return Estimate(identity)
    if not after < before < _WITHOUT_EDGES:
        return Estimate(identity, f"no kernel was found that explains the image{_UNCHANGED}")
    return Estimate(kernel.to(identity))


def restore_blind(
    image: Tensor,
    model: Model,
    options: Options,
    seen: Tensor | None = None,
    advance: Advance | None = None,
) -> tuple[Tensor, Details, Tensor]:
    """One (C, H, W) image restored with its own estimate, how that was done, and the kernel."""
    options.check(model)
    shown = None if seen is None else seen[None]
    image = image if shown is None else masks.filled(image[None], shown)[0]
    kernel, caution = estimate(image)
    if kernel.numel() > 1:
        result, details = restore(image[None], kernel, model, options, seen=shown, advance=advance)
        return result[0], details[0], kernel
    if advance:
        advance(1)
    result = image if options.differentiable else image.detach()
    return (
        result.clamp(*options.bounds or (-math.inf, math.inf)),
        Details(0, None, 0, caution),
        kernel,
    )


def _coarse_to_fine(image: Tensor, clipped: Tensor, size: int) -> Tensor:
    scales = max(math.ceil(math.log(size / _COARSEST_KERNEL, _SCALE_STEP)), 2) + 1
    kernel = kernels.gaussian(3, 0.6).to(image)
    ends = (math.log10(_FIRST_PRICE), math.log10(_LAST_PRICE))
    prices = torch.logspace(*ends, scales * _ROUNDS_PER_SCALE, device="cpu")
    for level, prices_here in zip(
        range(scales - 1, -1, -1), prices.view(scales, -1).tolist(), strict=True
    ):
        scale = _SCALE_STEP**-level
        small, unseen = (
            interpolate(each, scale_factor=scale, mode="bilinear", antialias=True)
            for each in (image, clipped)
        )
        kernel = kernel_fit.centred(kernel, _MARGIN, 2 * math.ceil(size // 2 * scale) + 1)
        for price in prices_here:
            kernel = _round(small, unseen, kernel, price)
        if level:
            kernel = kernel_fit.enlarged(kernel, _SCALE_STEP)
    return kernel_fit.centred(kernel, 0, size)


def _round(image: Tensor, clipped: Tensor, kernel: Tensor, price: float) -> Tensor:
    """Find the cartoon, and fit the kernel to it."""
    canvas = Canvas(image, kernel[None, None], quick=True)
    unseen = canvas.outside.maximum(canvas.embed(clipped).gt(0.3).to(image))
    roughness = laplacian(canvas.size, image)
    x = target = canvas.extended()
    coupling, count = 0.1 * price, 0
    while coupling < _LAST_COUPLING:
        # Half-quadratic splitting: keep the slopes that are worth their price, and follow them.
        if count % 2 == 0:
            data = rfft2(target) * canvas.spectrum.conj()
        slopes = _gradient(x)
        down, across = slopes * (slopes.square().sum(0) > price / coupling)
        divergence = (down.roll(1, -2) - down) + (across.roll(1, -1) - across)
        denominator = canvas.power + coupling * roughness
        spectrum = torch.add(data, rfft2(divergence), alpha=coupling) / denominator
        x = irfft2(spectrum, canvas.size)
        coupling, count = coupling * _COUPLING_GROWTH, count + 1
        if count % 2 == 0 or coupling >= _LAST_COUPLING:
            target = canvas.observed.lerp(canvas.blurred(spectrum), unseen)

    # Edges where nothing was seen are guesses. They are taken out of both sides of the fit.
    slopes = _gradient(x)[:, 0, 0]
    guessed = rfft2(slopes * unseen[0, 0])
    blurred = rfft2(_gradient(target)[:, 0, 0]) - guessed * canvas.spectrum[0, 0]
    return kernel_fit.fitted(kernel, rfft2(slopes) - guessed, blurred, canvas.size)


def _gradient(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x])


def _clipped(image: Tensor) -> Tensor:
    """(1, 1, H, W): 1 in and near patches at the brightest value, unless they are large."""
    low, high = image.aminmax()
    is_bright = (image.amax(0) >= high - 0.005 * (high - low))[None, None].to(image)
    patches = -max_pool2d(-is_bright, 3, 1, 1)
    return max_pool2d(patches, 9, 1, 4) * (patches.mean() < 0.15)


def _most_informative(image: Tensor, side: int) -> Tensor:
    """The square of at most this side whose edges are strongest in their weakest direction."""
    if max(image.shape[1:]) <= side:
        return image
    # At a quarter of the size, noise and JPEG blocks hardly count.
    small = at_least_single(avg_pool2d(image, 4))
    small = small / small.abs().max().clamp_min(torch.finfo(small.dtype).tiny)
    down, across = _gradient(small.mean(0))[..., :-1, :-1]
    products = torch.stack([down * down, across * across, down * across])
    products = products * (1 - _clipped(small)[0, :, :-1, :-1])
    window = [min(side // 4, each) for each in down.shape]
    a, b, c = avg_pool2d(products, window, _REGION_CELL)
    weakest = (a + b) / 2 - ((a - b) / 2).hypot(c)
    top, left = (
        4 * _REGION_CELL * each for each in divmod(int(weakest.argmax()), weakest.shape[1])
    )
    return image[:, top : top + side, left : left + side]
