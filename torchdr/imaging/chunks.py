"""Solving a batch in chunks that suit the device, and blending them."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.batch import per_sample
from torchdr.core.checks import readable, trusting_values
from torchdr.imaging import tiles
from torchdr.imaging.measure import faults, flux
from torchdr.imaging.models.base import Model, Task
from torchdr.operators import Blur, LinearOperator

# The side of a tile, and the elements that are solved together. On a CPU, more fall out of the
# cache. A GPU needs more to be kept busy.
_TILE = {"cpu": 768, "other": 2048}
_GROUP_SAMPLES = {"cpu": 2**18, "other": 2**24}


def solve_in_chunks(
    model: Model, task: Task, tile: int | None, advance: Callable[[float], object] | None
) -> tuple[Tensor, list[int]]:
    """The restored images, and the most iterations that a tile of each took."""
    observed, kernel = task.observed, task.kernel
    kind = "cpu" if observed.device.type == "cpu" else "other"
    axes = tiles.layout(observed.shape[2:], kernel.shape[2:], tile, _TILE[kind])
    each = observed.shape[1] * math.prod(len(spans[0].weights) for spans in axes)
    group, count = max(_GROUP_SAMPLES[kind] // each, 1), math.prod(map(len, axes))
    result, counts = torch.zeros_like(observed), [0] * len(observed)
    for first, spans in itertools.product(range(0, len(observed), group), itertools.product(*axes)):
        samples = slice(first, first + group)
        window = (slice(None), slice(None), *(span.pixels for span in spans))
        x, taken = _solve_chunk(model, task.select(samples).cropped(window))
        result[samples][window].add_(x * tiles.blending(spans, x) if count > 1 else x)
        counts[samples] = map(max, counts[samples], taken)
        if advance:
            advance(len(x) / (len(observed) * count))
    lower, upper = per_sample(task.scene.lower, result), per_sample(task.scene.upper, result)
    return result.clamp_min_(lower).clamp_max_(upper), counts


def _solve_chunk(model: Model, task: Task) -> tuple[Tensor, list[int]]:
    """The result, and each sample's iterations. Samples of one kind are solved together."""
    scene, batch = task.scene, len(task.observed)
    if model.minds_outliers:
        mended = faults.without_stuck_pixels(task.observed, task.kernel, scene.noise)
        task = task._replace(observed=mended)
    flags = [faults.has_blown_highlights(task.observed, scene), flux.has_objects_on_a_sky(scene)]
    flags += [] if task.seen is None else [~task.seen.flatten(1).all(1)]
    kinds: list[Any] = [(False, False, task.seen is not None)] * batch
    if readable(task.observed):
        kinds = [(*each, False)[:3] for each in torch.stack(flags, 1).tolist()]
    if len(set(kinds)) == 1:
        x, iterations = _solve_alike(model, task, *kinds[0])
        return x, [iterations] * batch
    x, counts = torch.empty_like(task.observed), {}
    for kind in set(kinds):
        samples = torch.tensor([i for i in range(batch) if kinds[i] == kind], device=x.device)
        x[samples], counts[kind] = _solve_alike(model, task.select(samples), *kind)
    return x, [counts[kind] for kind in kinds]


def _solve_alike(
    model: Model, task: Task, is_blown: bool, has_sky: bool, has_gaps: bool
) -> tuple[Tensor, int]:
    task = task._replace(
        is_blown=is_blown and model.blown_iterations is not None,
        seen=task.seen if has_gaps else None,
    )
    task = task._replace(iterations=task.iterations or model.iterations_for(task))
    x, crop = model.solve(task), [-each for each in task.margins]
    # Clipped light was never seen, so there is no flux to keep.
    if has_sky and not is_blown and readable(x):
        x = x if x.shape != task.observed.shape else pad(x, task.margins, "replicate")
        x = pad(flux.with_flux_kept(x, task.observed, _spread(task), task.scene, task.seen), crop)
        x = flux.with_all_photons(x, task.observed, task.scene) if model.photons else x
    return x if x.shape == task.observed.shape else pad(x, crop), task.iterations


@trusting_values()
def _spread(task: Task) -> LinearOperator:
    """The task's valid blur, without any negative taps."""
    kernels = (task.kernel if task.grid is None else task.grid).relu()
    kernels = kernels / kernels.sum(tuple(range(2, kernels.ndim)), keepdim=True)
    if task.grid is None:
        return Blur(kernels, "valid", "fft", dims=kernels.ndim - 2)
    return task._replace(grid=kernels).valid_blur()
