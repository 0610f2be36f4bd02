"""Solving a batch in pieces that suit the device, and blending them."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdr.core.batch import per_sample
from torchdr.core.checks import readable
from torchdr.imaging import tiles
from torchdr.imaging.measure import faults
from torchdr.imaging.measure.flux import with_flux_kept
from torchdr.imaging.models.base import Model, Task

# On a CPU, larger tiles and groups fall out of the cache; a GPU needs them to be kept busy.
_TILE = {"cpu": 768, "other": 2048}
_GROUP_SAMPLES = {"cpu": 2**18, "other": 2**24}


def solve_in_chunks(
    model: Model,
    task: Task,
    tile: int | None,
    blown_iterations: int,
    advance: Callable[[float], object] | None,
) -> tuple[Tensor, list[int]]:
    """The restored images, and the most iterations that a tile of each took."""
    observed, kernel = task.observed, task.kernel
    kind = "cpu" if observed.device.type == "cpu" else "other"
    axes = tiles.layout(observed.shape[2:], kernel.shape[2:], tile, _TILE[kind])
    each = observed.shape[1] * math.prod(len(spans[0].weights) for spans in axes)
    group, count = max(_GROUP_SAMPLES[kind] // each, 1), math.prod(map(len, axes))
    result, counts = torch.zeros_like(observed), [task.iterations] * len(observed)
    for first, spans in itertools.product(range(0, len(observed), group), itertools.product(*axes)):
        samples = slice(first, first + group)
        window = (samples, slice(None), *(span.pixels for span in spans))
        piece = task.select(samples)._replace(observed=observed[window].contiguous())
        x, blown = _solve_chunk(model, piece, blown_iterations)
        result[window].add_(x * tiles.blending(spans, x) if count > 1 else x)
        for sample in blown:
            counts[first + sample] = blown_iterations
        if advance:
            advance(len(x) / (len(observed) * count))
    lower, upper = per_sample(task.scene.lower, result), per_sample(task.scene.upper, result)
    return result.clamp_min_(lower).clamp_max_(upper), counts


def _solve_chunk(model: Model, task: Task, blown_iterations: int) -> tuple[Tensor, list[int]]:
    """The result, and which samples had blown highlights that the model recovered."""
    scene = task.scene
    if model.minds_outliers:
        task = task._replace(
            observed=faults.without_stuck_pixels(task.observed, task.kernel, scene.noise)
        )
    is_blown = faults.has_blown_highlights(task.observed, scene)
    blown = []
    if model.blown_iterations and readable(is_blown):
        blown = is_blown.nonzero().flatten().tolist()

    long_task = task._replace(is_blown=True, iterations=blown_iterations)
    if len(blown) in (0, len(is_blown)):
        x = model.solve(long_task if blown else task)
    else:
        x = torch.empty_like(task.observed)
        x[is_blown] = model.solve(long_task.select(is_blown))
        x[~is_blown] = model.solve(task.select(~is_blown))
    x = x.clamp_min(per_sample(scene.lower, x))
    # Clipped light was never seen, so there is no total to keep.
    applies, black = (scene.lower == scene.black) & ~is_blown, per_sample(scene.black, x)
    if not model.photons:
        return with_flux_kept(x, task.observed, task.kernel, applies), blown
    # Well under a photon to the pixel, nothing tells which came from outside, so all are counted.
    is_starved, counts = scene.noise > 2 * (scene.brightness - scene.black), task.observed - black
    x = with_flux_kept(x - black, counts, task.kernel, applies & ~is_starved)
    return with_flux_kept(x, counts, x.new_ones([1] * x.ndim), applies & is_starved) + black, blown
