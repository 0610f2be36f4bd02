"""Solving a batch in chunks that suit the device, and blending them. Nothing is decided here."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.batch import per_sample, ratio
from torchdr.core.checks import trusting_values
from torchdr.imaging import tiles
from torchdr.imaging.models.base import Model, Task

Advance = Callable[[float], object]
"""It is told each share of the work that gets done."""

# The side of a tile, and the elements that are solved together. On a CPU, more fall out of the
# cache. A GPU needs more to be kept busy.
_TILE = {"cpu": 768, "other": 2048}
_GROUP_SAMPLES = {"cpu": 2**18, "other": 2**24}


def share_of(advance: Advance | None, share: float) -> Advance | None:
    return advance and (lambda done: advance(done * share))


def solve_in_chunks(model: Model, task: Task, tile: int | None, advance: Advance | None) -> Tensor:
    observed, kernel = task.observed, task.kernel
    kind = "cpu" if observed.device.type == "cpu" else "other"
    axes = tiles.layout(observed.shape[2:], kernel.shape[2:], tile, _TILE[kind], model.voxels)
    each = observed.shape[1] * math.prod(len(spans[0].weights) for spans in axes)
    group, count = max(_GROUP_SAMPLES[kind] // each, 1), math.prod(map(len, axes))
    # Clipped light was never seen, so it cannot be kept.
    keeps_light = (task.is_peaky or model.photons) and not task.is_blown
    result, light = torch.zeros_like(observed), observed.new_zeros(2, *observed.shape[:2])
    for first, spans in itertools.product(range(0, len(observed), group), itertools.product(*axes)):
        samples = slice(first, first + group)
        window = (slice(None), slice(None), *(span.pixels for span in spans))
        x = model.solve(part := task.select(samples).cropped(window))
        weights = tiles.blending(spans, x) if count > 1 else None
        if keeps_light:
            light[:, samples] += _light(x, part, weights)
        x = x if x.shape == part.observed.shape else pad(x, [-n for n in task.margins])
        result[samples][window].add_(x if weights is None else x * weights)
        if advance:
            advance(len(x) / (len(observed) * count))
    lower, upper = per_sample(task.scene.lower, result), per_sample(task.scene.upper, result)
    result.clamp_min_(lower)
    if keeps_light:
        result = _with_light_kept(result, task, *light)
        result = _with_all_photons(result, task) if model.photons else result
        result = _spilled(result, upper) if task.is_peaky else result
    return result.clamp_max_(upper)


@trusting_values()
def _light(x: Tensor, task: Task, weights: Tensor | None) -> Tensor:
    """(2, B, C): the observed light that x misses, and the light that its objects give."""
    x = pad(x, task.margins, "replicate") if x.shape == task.observed.shape else x
    x = x.maximum(per_sample(task.scene.lower, x))
    counts = (
        torch.ones_like(task.observed)
        if task.seen is None
        else task.seen.expand_as(task.observed).to(x)
    )
    counts = counts if weights is None else counts * weights
    reach, level = task.valid_blur().adjoint(counts, x.shape), per_sample(task.scene.mean, x)
    # Sums of differences from the mean, which leave the digits to the objects.
    seen, found, objects = (
        each.flatten(2).sum(2)
        for each in (
            counts * (task.observed - level),
            reach * (x - level),
            reach * _objects(x, task),
        )
    )
    return torch.stack([seen - found, objects])


def _objects(x: Tensor, task: Task) -> Tensor:
    return (x - per_sample(task.scene.mean, x)).relu()


def _with_light_kept(x: Tensor, task: Task, missing: Tensor, objects: Tensor) -> Tensor:
    """A penalty takes light from objects, and a bound on their ripples adds some.

    So what rises above the mean is scaled until the blur of x has the observed total. Objects
    that hold less light than the noise of that total are left alone.
    """
    doubt = task.scene.noise[:, None].square() * x[0, 0].numel()
    gain = ratio(missing * objects, objects.square() + doubt).clamp(-0.5, 1)
    return x + gain.view(*gain.shape, *[1] * (x.ndim - 2)) * _objects(x, task)


def _spilled(x: Tensor, upper: Tensor, most_rounds: int = 100) -> Tensor:
    """A star that is too bright for the bound becomes wider, and so keeps its light."""
    for _ in range(most_rounds):
        excess = (x - upper).relu()
        is_over = (excess > 0.01 * upper.abs()).flatten(1).any(1)
        if not is_over.any():
            break
        excess = excess * per_sample(is_over.to(x), x)
        for dim in range(2, x.ndim):
            edged = torch.cat([excess.narrow(dim, 0, 1), excess, excess.narrow(dim, -1, 1)], dim)
            excess = edged.unfold(dim, 3, 1).mean(-1)
        x = x.minimum(upper) + excess
    return x


def _with_all_photons(x: Tensor, task: Task) -> Tensor:
    """Well under a photon to the pixel, nothing tells which came from outside, so all count."""
    scene, dims = task.scene, tuple(range(2, x.ndim))
    is_starved = per_sample(scene.noise - 2 * (scene.brightness - scene.black), x) > 0
    black = per_sample(scene.black, x)
    seen, found = ((each - black).sum(dims, keepdim=True) for each in (task.observed, x))
    return (x - black).mul_(ratio(seen, found).where(is_starved & (found > 0), 1)).add_(black)
