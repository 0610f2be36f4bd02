"""Restoring a batch: check it, measure each image, and hand it to the model."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single
from torchdr.core.checks import (
    readable,
    require,
)
from torchdr.imaging.checked_kernel import is_centred_on_corner, normalised, normalised_grid
from torchdr.imaging.chunks import solve_in_chunks
from torchdr.imaging.measure import flux, masks, psf
from torchdr.imaging.measure.scene import Scene, measure
from torchdr.imaging.models.base import Model, Task
from torchdr.imaging.options import Details, Options, per_image
from torchdr.operators.grid import Grid

Advance = Callable[[float], object]

# The squares of values beyond these leave too little room in float32.
_SINGLE_RANGE = (1e-10, 1e12)
# Channels whose contrasts differ by more than this factor share no noise level or weight.
_UNLIKE_CHANNELS = 6
_CORNER_CAUTION = (
    "the kernel seems to be centred on its corner, as for an FFT, but its centre must be its "
    "middle pixel; use torch.fft.fftshift(kernel, dim={dims}), or numpy.fft.fftshift"
)


def restore(
    images: Tensor,
    kernel: Tensor | Grid,
    model: Model,
    options: Options,
    *,
    seen: Tensor | None = None,
    advance: Advance | None = None,
) -> tuple[Tensor, list[Details]]:
    """Restore (B, C, H, W) images, or (B, C, D, H, W) volumes.

    They must be finite where the (B, C or 1, ...) mask `seen` is true. Padding that is found comes
    back as it was. `advance` is called with each share of the work that gets done.
    """
    options.check(model)
    with (
        torch.set_grad_enabled(options.differentiable and torch.is_grad_enabled()),
        torch.autocast(images.device.type, enabled=False),
    ):
        observed = at_least_single(images)
        if isinstance(kernel, Grid):
            grid, has_background = psf.cleaned(
                normalised_grid(kernel, observed), observed.shape[2:]
            )
            kernel, options = grid.mean((0, 1), keepdim=True), replace(options, grid=grid)
        else:
            kernel, has_background = psf.cleaned(normalised(kernel, observed), observed.shape[2:])
        data = masks.without_padding(observed, kernel, seen) if options.finds_padding else seen
        observed = observed if data is None else masks.filled(observed, data)
        result, details = _restore(observed, kernel, data, model, options, advance)
        result = result.to(images.dtype)
        require(
            torch.stack(result.aminmax()).isfinite(),
            f"image has values too large or small to restore in {images.dtype}",
        )
        details = [each._replace(notes=(psf.BACKGROUND_NOTE,) * has_background) for each in details]
        return with_padding_kept(result, details, images, seen, data)


def with_padding_kept(
    result: Tensor, details: list[Details], images: Tensor, seen: Tensor | None, data: Tensor | None
) -> tuple[Tensor, list[Details]]:
    """`data` is `seen` without the padding."""
    if data is None or not readable(data):
        return result, details
    is_padding = ~data if seen is None else seen & ~data
    counts = torch.stack(
        [each.any(1).flatten(1).sum(1) for each in (~data, is_padding)], 1
    ).tolist()
    return images.where(is_padding, result), [
        each._replace(
            unseen=unseen, notes=(*each.notes, *[masks.NOTE.format(padding)] * bool(padding))
        )
        for each, (unseen, padding) in zip(details, counts, strict=True)
    ]


def _restore(
    observed: Tensor,
    kernel: Tensor,
    seen: Tensor | None,
    model: Model,
    options: Options,
    advance: Advance | None,
) -> tuple[Tensor, list[Details]]:
    kernel, channels, dims = kernel.to(observed), observed.shape[1], options.dims
    noise, weight = (
        per_image(name, getattr(options, name), observed) for name in ("noise", "weight")
    )
    scene = measure(
        observed,
        kernel,
        noise,
        options.bounds,
        photons=model.photons,
        has_white=options.has_white,
        seen=seen,
        kernel_error=options.kernel_error,
    )
    chosen = model.weight(scene, channels, dims) if weight is None else weight
    facts = _read(scene, kernel, chosen)

    sizes = [max(-each.darkest, each.brightest) for each in facts]
    least, most = _SINGLE_RANGE
    if observed.dtype != torch.float64 and any(0 < size < least or size > most for size in sizes):
        return _restore(observed.double(), kernel, seen, model, options, advance)
    # The channels of a volume are separate stains.
    if any(apart := [each.has_unlike_channels or (dims == 3 and channels > 1) for each in facts]):
        options = replace(options, noise=noise, weight=weight)
        return _with_channels_apart(apart, observed, kernel, seen, model, options, advance)

    cautions = [model.caution(each.darkest, each.brightest, each.noise) for each in facts]
    iterations = options.iterations or 0
    task = Task(
        observed, kernel, scene, chosen, iterations, options.fused, False, options.gains, seen
    )
    if options.grid is not None:
        frame = ((0, observed.shape[2] - 1), (0, observed.shape[3] - 1))
        task = task._replace(grid=options.grid.to(observed), frame=frame)
    result, counts = solve_in_chunks(model, task, options.tile, advance)
    corner = _CORNER_CAUTION.format(dims=tuple(range(-dims, 0)))
    return result, [
        Details(
            each.noise,
            None if chosen is None else each.weight,
            count,
            corner if each.has_corner_kernel else caution,
            each.has_sky,
        )
        for each, count, caution in zip(facts, counts, cautions, strict=True)
    ]


def _with_channels_apart(
    apart: list[bool],
    observed: Tensor,
    kernel: Tensor,
    seen: Tensor | None,
    model: Model,
    options: Options,
    advance: Advance | None,
) -> tuple[Tensor, list[Details]]:
    """Each channel of the marked images as an image of its own. The noisiest gives the details."""
    result, details = torch.empty_like(observed), {}
    kernel = kernel.expand(*observed.shape[:2], *kernel.shape[2:])
    for is_apart in set(apart):
        samples = [i for i, each in enumerate(apart) if each == is_apart]
        parts, share = observed.shape[1] if is_apart else 1, len(samples) / len(apart)
        images, kernels = (
            each[samples].view(len(samples) * parts, -1, *each.shape[2:])
            for each in (observed.contiguous(), kernel.contiguous())
        )
        noise, weight = (
            each[samples].repeat_interleave(parts) if isinstance(each, Tensor) else None
            for each in (options.noise, options.weight)
        )
        own = replace(options, noise=noise, weight=weight)
        shown = None if seen is None else seen.expand_as(observed)[samples].reshape(images.shape)
        x, found = _restore(images, kernels, shown, model, own, _for_share(advance, share))
        result[samples] = x.to(result).view(-1, *observed.shape[1:])
        for k, sample in enumerate(samples):
            details[sample] = max(found[k * parts : (k + 1) * parts], key=lambda each: each.noise)
    return result, [details[sample] for sample in range(len(apart))]


def _for_share(advance: Advance | None, share: float) -> Advance | None:
    return advance and (lambda done: advance(done * share))


class _Facts(NamedTuple):
    darkest: float
    brightest: float
    noise: float
    weight: float
    has_unlike_channels: bool
    has_corner_kernel: bool
    has_sky: bool


def _read(scene: Scene, kernel: Tensor, weight: Tensor | None) -> list[_Facts]:
    """All that the host must know, in one read from the device."""
    if not readable(scene.noise):
        return [_Facts(0, 0, 0, 0, False, False, False)] * len(scene.noise)
    variances = scene.covariance.diagonal(0, 1, 2)
    is_unlike = variances.amax(1) > _UNLIKE_CHANNELS**2 * variances.amin(1)
    numbers = (
        scene.darkest,
        scene.brightest,
        scene.noise,
        scene.noise if weight is None else weight,
    )
    columns = torch.broadcast_tensors(
        *numbers, is_unlike, is_centred_on_corner(kernel), flux.has_objects_on_a_sky(scene)
    )
    return [_Facts(*row[:4], *map(bool, row[4:])) for row in torch.stack(columns, 1).tolist()]
