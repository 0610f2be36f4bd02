"""The kernel's half of blind deblurring: fitting it to sharp edges, and keeping it tidy.

Kernels here are (h, w) with odd sides, not negative, and sum to 1.
"""

import math

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d, grid_sample, max_pool2d, pad

from torchdr import functions as fn
from torchdr.core.batch import Scalar
from torchdr.core.checks import trusting_values
from torchdr.core.linalg import smooth_size
from torchdr.problem import Problem, Term
from torchdr.solvers.methods.dr2 import DR2

# Few, short steps from the last kernel fit the broad shape and leave the noise out.
_ITERATIONS, _STEP, _RELAXATION = 10, 1.5, 1.6
_RIDGE = 40.0
_FAINT = 0.07
_SPECK = 0.02


def fitted(kernel: Tensor, sharp: Tensor, blurred: Tensor, size: tuple[int, ...]) -> Tensor:
    """Fit the kernel that takes `sharp` to `blurred`: spectra of gradients, on a periodic grid.

    A kernel meets only the nearby lags of their correlations, so the fit runs on a small grid.
    """
    rows, columns = kernel.shape
    reach = (2 * rows - 1, 2 * columns - 1)
    grid = (smooth_size(reach[0]), smooth_size(reach[1]))
    own, cross = irfft2(torch.stack([sharp * sharp.conj(), blurred * sharp.conj()]).sum(1), size)
    lags = _corner(_lags(own, reach), grid).roll((1 - rows, 1 - columns), (0, 1))
    curvature = rfft2(lags).real + _RIDGE
    step = _STEP / curvature.max()
    # Cutting off the far lags makes some curvatures negative, but only outside the support.
    curvature = curvature.maximum(-0.3 / step)

    misfit = _Quadratic(curvature, _corner(_lags(cross, (rows, columns)), grid))
    start = _corner(kernel, grid)[None]
    problem = Problem(misfit, [Term(_OnSupport(_corner(torch.ones_like(kernel), grid)))])
    with trusting_values():  # With τσ = 1, DR2 is the classical Douglas-Rachford method.
        solver = DR2(step, 1 / step, _RELAXATION, max_iter=_ITERATIONS, fused=False)
        found = solver.take_steps(problem, start)
    found = _without_specks(found[0, :rows, :columns].relu())
    return torch.where(found.sum() > 0, found / found.sum(), kernel)


def centred(kernel: Tensor, margin: int, most: int) -> Tensor:
    """Cut or padded about its centre of mass, to its extent and a margin, within `most` pixels."""
    for _ in range(2):
        weights = kernel.sum(0).tolist()
        centre = round(sum(i * weight for i, weight in enumerate(weights)))
        extent = max(abs(i - centre) for i, weight in enumerate(weights) if weight > 0)
        radius = min(extent + margin, (most - 1) // 2)
        kernel = pad(kernel, (radius - centre, radius + centre + 1 - len(weights))).T
        if not kernel.sum() > 0:
            return kernel.new_ones(1, 1)
        kernel = kernel / kernel.sum()
    return kernel.contiguous()


def enlarged(kernel: Tensor, factor: float) -> Tensor:
    radii = (math.ceil(side // 2 * factor) for side in kernel.shape)
    rows, columns = (
        torch.arange(-radius, radius + 1).to(kernel) * (2 / factor / side)
        for radius, side in zip(radii, kernel.shape, strict=True)
    )
    places = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)[None]
    larger = grid_sample(kernel[None, None], places, "bicubic", align_corners=False)[0, 0].relu()
    return larger / larger.sum()


class _Quadratic(fn.Function):
    """½⟨k, Ak⟩ − ⟨k, linear⟩, where A has the spectrum `curvature`."""

    def __init__(self, curvature: Tensor, linear: Tensor) -> None:
        super().__init__()
        self.curvature, self.linear = curvature, linear

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return irfft2(rfft2(x + step * self.linear) / (1 + step * self.curvature), x.shape[1:])


class _OnSupport(fn.Indicator):
    """Not negative, and 0 outside the support. The sum is free, since edges lose some contrast."""

    def __init__(self, support: Tensor) -> None:
        super().__init__()
        self.support = support

    def project(self, x: Tensor) -> Tensor:
        return x.relu() * self.support


def _without_specks(kernel: Tensor) -> Tensor:
    """Drop faint entries, and then islands that hold little light."""
    smooth = kernel.lerp(avg_pool2d(kernel[None], 3, 1, 1)[0], 0.7)
    is_lit = (smooth > _FAINT * smooth.max()) & (kernel > 0)
    kernel = kernel * is_lit
    # Each island takes the largest index within it as its label.
    labels = torch.arange(1, kernel.numel() + 1).to(kernel).view(1, *kernel.shape) * is_lit
    while not torch.equal(labels, spread := max_pool2d(labels, 3, 1, 1) * is_lit):
        labels = spread
    islands, members = labels.flatten().unique(return_inverse=True)
    # A product, since sums by index are not deterministic on a GPU.
    belongs = members == torch.arange(len(islands), device=kernel.device)[:, None]
    light = belongs.to(kernel) @ kernel.flatten()
    return kernel * (light >= light.max().clamp_max(_SPECK * light.sum()))[members].view_as(kernel)


def _lags(correlation: Tensor, shape: tuple[int, int]) -> Tensor:
    """Those about lag 0, which lies in the middle."""
    rows, columns = (
        (torch.arange(side, device=correlation.device) - side // 2) % period
        for side, period in zip(shape, correlation.shape, strict=True)
    )
    return correlation[rows[:, None], columns]


def _corner(image: Tensor, grid: tuple[int, int]) -> Tensor:
    return pad(image, (0, grid[1] - image.shape[1], 0, grid[0] - image.shape[0]))
