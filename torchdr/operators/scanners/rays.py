"""Integrals of images along rays, by Joseph's method (1982), in tensor ops.

A ray takes one step in each row, or in each column if it is nearer to horizontal. There it reads
the image between two pixels, which is 0 beyond its edge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.kernel_slot import KernelSlot
from torchdr.operators.scanners.interpolation import Taps, gathered, scattered


class Geometry(NamedTuple):
    """`Radon`'s arguments. The tensors are (1 or B, views, 1) and (1 or B, 1, 1)."""

    angles: Tensor
    offset: Tensor
    detectors: int
    spacing: float
    source: float | None

    def places(self) -> Tensor:
        """Each detector's t, as (1 or B, 1, detectors)."""
        index = torch.arange(self.detectors, dtype=self.offset.dtype, device=self.offset.device)
        return (index - (self.detectors - 1) / 2) * self.spacing + self.offset

    def locate(self, t: Tensor) -> Tensor:
        """The inverse of `places`: an index with a fraction."""
        return (t - self.offset) / self.spacing + (self.detectors - 1) / 2

    def reach(self, sides: tuple[int, int]) -> float:
        """How many detectors from a pixel's shadow a ray can be, and still pass within 1 of it."""
        if self.source is None:
            return 1 / self.spacing
        source, radius = self.source, math.hypot(sides[0] - 1, sides[1] - 1) / 2
        squared_cosine = max(1 - ((radius + 1) / source) ** 2, 1e-6)
        return source / (source - radius) / math.sqrt(squared_cosine) / self.spacing


class Rays(NamedTuple):
    """The rays of a geometry through an image of these `sides`."""

    table: Tensor
    """(1 or B, 4, views·detectors): each ray's place in the middle line of the image, the change of
    that from line to line, the length of such a step, and 1 if the lines are columns, or else 0."""
    sides: tuple[int, int]
    geometry: Geometry
    shadows: Tensor
    """(1 or B, views, 5): what gives the first detector that a pixel can reach in each view."""


def trace(geometry: Geometry, sides: tuple[int, int], dtype: torch.dtype) -> Rays:
    t, source = geometry.places(), geometry.source
    cos, sin = geometry.angles.cos(), geometry.angles.sin()
    # A point of each ray and its direction, counted from the middle as an image's indices are.
    row, column = -t * sin, t * cos
    down, across = (-cos, -sin) if source is None else (row - source * cos, column - source * sin)
    is_level = across.abs() > down.abs()
    slope = torch.where(is_level, down, across) / torch.where(is_level, across, down)
    by_columns = row - slope * column + (sides[0] - 1) / 2
    start = torch.where(is_level, by_columns, column - slope * row + (sides[1] - 1) / 2)
    parts = (each.to(dtype) for each in (start, slope, (1 + slope.square()).sqrt(), is_level))
    table = torch.stack(torch.broadcast_tensors(*parts), 1).flatten(2)

    lowest = geometry.locate(torch.zeros_like(cos)) - geometry.reach(sides)
    nearness = 0.0 if source is None else 1 / source
    columns = cos / geometry.spacing, sin / geometry.spacing, cos * nearness, sin * nearness, lowest
    shadows = torch.cat(torch.broadcast_tensors(*columns), -1).detach().to(dtype)
    return Rays(table, sides, geometry, shadows)


def _with_kernel(definition: Callable[..., Tensor]) -> KernelSlot:
    return KernelSlot("torchdr.backends.rays", definition)


@_with_kernel
def project(x: Tensor, rays: Rays) -> Tensor:
    """From (B, P, H, W) to (B, P, rays)."""
    # Line k holds row k and then column k, each between zeros.
    count = max(rays.sides)
    lines = torch.cat([pad(each, (1, 2, 0, count - each.shape[2])) for each in (x, x.mT)], -1)
    return gathered(lines, _taps(rays), rays.table.shape[-1])


@_with_kernel
def spread(y: Tensor, rays: Rays) -> Tensor:
    """The adjoint of `project`."""
    height, width = rays.sides
    lines = scattered(y, _taps(rays), max(rays.sides), height + width + 6)
    return lines[:, :, :height, 1 : width + 1] + lines[:, :, :width, width + 4 : -2].mT


def _taps(rays: Rays) -> Taps:
    (height, width), (start, slope, length, is_level) = rays.sides, rays.table.split(1, 1)
    middle = (height + is_level * (width - height) - 1) / 2
    end, first = width + is_level * (height - width), 1 + is_level * (width + 3)

    def taps(part: slice) -> tuple[Tensor, Tensor]:
        lines = torch.arange(part.start, part.stop, dtype=start.dtype, device=start.device)
        return (start + slope * (lines[:, None] - middle)).clamp_min(-1).minimum(
            end
        ) + first, length

    return taps
