"""Integrals along rays, and their adjoint, which gathers too and so needs no atomics."""

import math

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchdr.backends.triton import formulas as f
from torchdr.backends.triton.launch import blocks
from torchdr.backends.triton.plan import Plan
from torchdr.operators.scanners.rays import Rays

_SIZES = ["sharing", "height", "width", "count", "views", "detectors", "candidates"]


def along_rays(x: Tensor, rays: Rays, transposed: bool) -> Tensor:
    table, count, geometry = rays.table.contiguous(), rays.table.shape[-1], rays.geometry
    planes, plan = x.shape[:2].numel(), Plan(x.device)
    sizes = planes // len(table), *rays.sides
    if not transposed:
        y = x.new_empty(*x.shape[:2], count)
        plan.launch(project, blocks(planes, count), x, y, table, *sizes, count)
        return y
    reach, views = geometry.reach(rays.sides), geometry.angles.shape[1]
    image = x.new_empty(*x.shape[:2], *rays.sides)
    counts = views, geometry.detectors, min(math.ceil(2 * reach), geometry.detectors)
    grid = blocks(planes, math.prod(rays.sides))
    plan.launch(spread, grid, x, image, table, rays.shadows, *sizes, *counts)
    return image


@triton.jit(do_not_specialize=_SIZES[:4])
def project(
    x: tensor, y: tensor, table: tensor, sharing: tensor, height: tensor, width: tensor,
    count: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """A thread follows one ray. `sharing` planes have the same table."""
    plane, ray, exists = f.place(count, BLOCK)
    table += plane // sharing * 4 * count + ray
    wide = count.to(tl.int64)
    start, slope = tl.load(table, exists, 0.0), tl.load(table + wide, exists, 0.0)
    is_level = tl.load(table + 3 * wide, exists, 0.0) != 0
    lines, length = tl.where(is_level, width, height), tl.where(is_level, height, width)
    line_stride = tl.where(is_level, 1, width).to(tl.int64)
    stride = tl.where(is_level, width, 1).to(tl.int64)
    middle, total = (lines - 1).to(start.dtype) * 0.5, tl.zeros_like(start)
    x += plane * height * width
    for k in range(tl.maximum(height, width)):
        place = f.clamp(start + slope * (k - middle), -1.0, length.to(start.dtype))
        below = (place + 1).to(tl.int32) - 1
        counts, at = exists & (k < lines), x + (k * line_stride + below * stride)
        own = tl.load(at, counts & (below >= 0) & (below < length), 0.0)
        following = tl.load(at + stride, counts & (below >= -1) & (below < length - 1), 0.0)
        total += own + (place - below) * (following - own)
    tl.store(y + (plane * count + ray), total * tl.load(table + 2 * wide, exists, 0.0), exists)


@triton.jit(do_not_specialize=_SIZES[:3] + _SIZES[4:])
def spread(
    y: tensor, x: tensor, table: tensor, shadows: tensor, sharing: tensor, height: tensor,
    width: tensor, views: tensor, detectors: tensor, candidates: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """A thread has one pixel, and in each view asks the rays near its shadow for their weights."""
    plane, pixel, exists = f.place(height * width, BLOCK)
    kind: tl.constexpr = y.dtype.element_ty
    count = views.to(tl.int64) * detectors
    row, column = (pixel // width).to(kind), (pixel % width).to(kind)
    down, across = row - (height - 1).to(kind) * 0.5, column - (width - 1).to(kind) * 0.5
    y, table = y + plane * count, table + plane // sharing * 4 * count
    shadows += plane // sharing * views * 5
    total = tl.zeros_like(row)
    for view in range(views):
        depth = 1 - down * tl.load(shadows + 2) - across * tl.load(shadows + 3)
        shadow = (across * tl.load(shadows) - down * tl.load(shadows + 1)) / depth
        first = f.clamp(shadow + tl.load(shadows + 4) + 1, 0.0, detectors.to(kind)).to(tl.int64)
        for k in range(candidates):
            ray = tl.cast(view, tl.int64) * detectors + first + k
            counts = exists & (first + k >= 0) & (first + k < detectors)
            is_level = tl.load(table + (3 * count + ray), counts, 0.0) != 0
            slope = tl.load(table + (count + ray), counts, 0.0)
            place = tl.load(table + ray, counts, 0.0) + slope * tl.where(is_level, across, down)
            share = tl.maximum(1 - tl.abs(place - tl.where(is_level, row, column)), 0.0)
            length = tl.load(table + (2 * count + ray), counts, 0.0)
            total += share * length * tl.load(y + ray, counts & (share > 0), 0.0)
        shadows += 5
    tl.store(x + (plane * height * width + pixel), total, exists)
