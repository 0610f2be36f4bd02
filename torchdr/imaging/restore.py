"""Restoring a batch: measure each image, cut it into tiles, solve them in groups, and blend."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.core.batch import Scalar, at_least_single, per_sample
from torchdr.core.checks import as_nonnegative, check_broadcasts, check_count, check_data, require
from torchdr.imaging import tiles
from torchdr.imaging.learned import Learned
from torchdr.imaging.models import Model, Task
from torchdr.imaging.scene import measure
from torchdr.operators.blur import as_kernel
from torchdr.solvers.forms import FusionError

# On a CPU, larger tiles and groups fall out of the cache; a GPU needs them to be kept busy.
_TILE = {"cpu": 768, "other": 2048}
_GROUP_SAMPLES = {"cpu": 2**18, "other": 2**24}


@dataclass(frozen=True)
class Options:
    """The arguments of `deblur`, other than the image, the kernel and the model."""

    noise: Scalar | None = None
    weight: Scalar | None = None
    iterations: int | None = None
    bounds: tuple[float, float] | None = None
    tile: int | None = None
    fused: bool | None = None

    def check(self, model: Model) -> None:
        for name in ("iterations", "tile"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.bounds is not None and not (
            len(self.bounds) == 2 and self.bounds[0] < self.bounds[1]
        ):
            raise ValueError(f"bounds must be (lower, upper) with lower < upper, not {self.bounds}")
        if isinstance(model, Learned):
            for name in ("weight", "iterations", "fused"):
                if getattr(self, name) is not None and getattr(self, name) is not False:
                    raise ValueError(
                        f"a learned model takes no {name}; a higher noise smooths more"
                    )


class Restoration(NamedTuple):
    """The (B, C, H, W) result, and the (B,) noise and weight that it was made with."""

    image: Tensor
    noise: Tensor
    weight: Tensor | None
    iterations: int
    cautions: list[str | None]


@torch.no_grad()
def restore(
    images: Tensor,
    kernel: Tensor,
    model: Model,
    options: Options,
    *,
    repeats: float = 1,
    advance: Callable[[float], object] | None = None,
) -> Restoration:
    """Restore (B, C, H, W) images.

    `repeats` is how many such batches the job has, which decides whether compiling on a GPU pays.
    `advance` is called with each share of the work that gets done.
    """
    check_data("image", images)
    options.check(model)
    observed = at_least_single(images)
    kernel = _normalised(kernel, observed)
    with torch.autocast(observed.device.type, enabled=False):
        noise = _given("noise", options.noise, observed)
        weight = _given("weight", options.weight, observed)
        scene = measure(observed, kernel, noise, options.bounds, model.photons)
        cautions = [model.caution(*each) for each in zip(observed, scene.noise, strict=True)]
        weight = model.weight(scene, observed.shape[1]) if weight is None else weight
        iterations = options.iterations or model.iterations
        pays = observed.numel() * iterations * repeats >= model.break_even
        fused = True if options.fused is None and pays and observed.is_cuda else options.fused
        task = Task(observed, kernel, scene, weight, iterations, fused)
        try:
            result = _solve_in_pieces(model, task, options.tile, advance)
        except FusionError:
            if options.fused:
                raise
            result = _solve_in_pieces(model, task._replace(fused=False), options.tile, advance)
    require(
        result.isfinite(), f"image has values too large or small to restore in {observed.dtype}"
    )
    return Restoration(result.to(images.dtype), scene.noise, weight, iterations, cautions)


def _solve_in_pieces(
    model: Model, task: Task, tile: int | None, advance: Callable[[float], object] | None
) -> Tensor:
    observed, kernel = task.observed, task.kernel
    kind = "cpu" if observed.device.type == "cpu" else "other"
    rows, columns = (
        tiles.spans(observed.shape[d], tile or _TILE[kind], kernel.shape[d]) for d in (-2, -1)
    )
    each = observed.shape[1] * len(rows[0].weights) * len(columns[0].weights)
    group = max(_GROUP_SAMPLES[kind] // each, 1)
    result = torch.zeros_like(observed)
    for first, row, column in itertools.product(range(0, len(observed), group), rows, columns):
        samples = slice(first, first + group)
        window = (samples, slice(None), row.pixels, column.pixels)
        piece = task._replace(
            observed=observed[window].contiguous(),
            kernel=kernel[samples] if len(kernel) > 1 else kernel,
            scene=task.scene.select(samples),
            weight=None if task.weight is None else task.weight[samples],
        )
        x = model.solve(piece)
        result[window].addcmul_(x, (row.weights[:, None] * column.weights).to(x))
        if advance:
            advance(len(x) / (len(observed) * len(rows) * len(columns)))
    lower, upper = per_sample(task.scene.lower, result), per_sample(task.scene.upper, result)
    return result.clamp_min_(lower).clamp_max_(upper)


def _normalised(kernel: Tensor, observed: Tensor) -> Tensor:
    kernel = as_kernel(kernel).to(observed)
    kernel = kernel[(None,) * (4 - kernel.ndim)]
    check_broadcasts("kernel, in its samples and channels,", kernel.shape[:2], observed.shape[:2])
    total = kernel.sum((-2, -1), keepdim=True)
    keeps_light = total > 1e-3 * kernel.abs().sum((-2, -1), keepdim=True)
    require(keeps_light, "kernel must have a positive sum, as a blur has")
    return kernel / total


def _given(name: str, value: Scalar | None, observed: Tensor) -> Tensor | None:
    if value is None:
        return None
    tensor = as_nonnegative(name, value).to(observed)
    if tensor.shape not in ((), (1,), observed.shape[:1]):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but must be one number or one for each image"
        )
    return tensor.expand(len(observed))
