"""Giving back the flux that a penalty has taken from small objects."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.batch import per_sample, ratio
from torchdr.core.checks import trusting_values
from torchdr.imaging.models.base import Task


def restored(x: Tensor, scene: Tensor, task: Task, counts_photons: bool) -> Tensor:
    """`scene` is x as the model gave it, perhaps with the task's margins.

    A penalty takes flux from objects, and a bound on their ripples adds some. So what rises above
    the mean is scaled until the blur of x has the observed total. Objects that hold less than the
    noise of that total are left alone.
    """
    missing, objects = _totals(scene, task)
    doubt = task.scene.noise[:, None].square() * x[0, 0].numel()
    gain = ratio(missing * objects, objects.square() + doubt).clamp(-0.5, 1)
    x = x + gain.view(*gain.shape, *[1] * (x.ndim - 2)) * _objects(x, task)
    x = _with_all_photons(x, task) if counts_photons else x
    return _spilled(x, per_sample(task.scene.upper, x)) if task.has_point_sources else x


@trusting_values()
def _totals(x: Tensor, task: Task) -> tuple[Tensor, Tensor]:
    """(B, C) each: the observed flux that x misses, and the flux that its objects give."""
    x = pad(x, task.margins, "replicate") if x.shape == task.observed.shape else x
    x, counts = x.maximum(per_sample(task.scene.lower, x)), torch.ones_like(task.observed)
    counts = counts if task.seen is None else counts * task.seen
    reach, level = task.valid_blur().adjoint(counts, x.shape), per_sample(task.scene.mean, x)
    # Sums of differences from the mean, which leave the digits to the objects.
    parts = counts * (task.observed - level), reach * (x - level), reach * _objects(x, task)
    observed, found, objects = (each.flatten(2).sum(2) for each in parts)
    return observed - found, objects


def _objects(x: Tensor, task: Task) -> Tensor:
    return (x - per_sample(task.scene.mean, x)).relu()


def _spilled(x: Tensor, upper: Tensor, most_rounds: int = 100) -> Tensor:
    """A star that is too bright for the bound becomes wider, and so keeps its flux."""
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
