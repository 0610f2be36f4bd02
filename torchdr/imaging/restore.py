"""Restoring a batch in three stages: measure each whole image, decide, and solve."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single, without_autocast
from torchdr.core.checks import readable, require
from torchdr.imaging.checked_kernel import Blurring, checked
from torchdr.imaging.chunks import Advance, share_of, solve_in_chunks
from torchdr.imaging.decisions import decide
from torchdr.imaging.measure import masks
from torchdr.imaging.measure.scene import Moments, is_level_of_a_byte
from torchdr.imaging.models.base import Model
from torchdr.imaging.options import Details, Options, per_image
from torchdr.operators.grid import Grid

# Channels whose contrasts differ by more than this factor share no noise level or weight.
_UNLIKE_CHANNELS = 6
# An image that stays below this, and is not of 8 bits, shows no sign that 1 is white.
_FAR_FROM_WHITE = 0.8

_APART = "its channels differ so much in contrast that each was restored by itself"
_WHITE = "1 was taken for white, and the result was held there; bounds=(0, inf) lifts that"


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
    if isinstance(kernel, Grid) and not model.takes_grids:
        raise ValueError("this model takes one kernel, and no grid of them; use 'poisson' or 'tv'")
    with solving(images, options):
        observed, guesses = at_least_single(images), options.allowed
        blurring = checked(kernel, observed, "background" in guesses)
        data = (
            masks.without_padding(observed, blurring.kernel, seen) if "padding" in guesses else seen
        )
        observed = observed if data is None else masks.filled(observed, data)
        moments = Moments.of(observed, data)
        if moments.needs_double():
            moments = Moments.of(observed := observed.double(), data)

        # The channels of a volume are separate stains.
        apart = [observed.shape[1] > 1 and options.dims == 3] * len(observed)
        if options.dims == 2 and "channels" in guesses:
            apart = _has_unlike_channels(moments)
        if any(apart):
            result, details = _by_channels(apart, observed, blurring, data, model, options, advance)
        else:
            result, details = _solved(observed, blurring, data, moments, model, options, advance)

        details = [each.adding(blurring.guesses) for each in details]
        result = result.to(images.dtype)
        details = _with_range_checked(result, moments, details, options)
        return with_padding_kept(result, details, images, seen, data)


@contextlib.contextmanager
def solving(images: Tensor, options: Options) -> Iterator[None]:
    with (
        torch.set_grad_enabled(options.differentiable and torch.is_grad_enabled()),
        without_autocast(images),
    ):
        yield


def with_padding_kept(
    result: Tensor, details: list[Details], images: Tensor, seen: Tensor | None, data: Tensor | None
) -> tuple[Tensor, list[Details]]:
    """`data` is `seen` without the padding."""
    if data is None or not readable(data):
        return result, details
    is_padding = ~data if seen is None else seen & ~data
    counts = torch.stack([each.any(1).flatten(1).sum(1) for each in (~data, is_padding)], 1)
    return images.where(is_padding, result), [
        replace(each, unseen=unseen).adding({"padding": masks.NOTE.format(n)} if n else {})
        for each, (unseen, n) in zip(details, counts.tolist(), strict=True)
    ]


def _solved(
    observed: Tensor,
    blurring: Blurring,
    seen: Tensor | None,
    moments: Moments,
    model: Model,
    options: Options,
    advance: Advance | None,
) -> tuple[Tensor, list[Details]]:
    result, details = torch.empty_like(observed), dict[int, Details]()
    for samples, task, own in decide(observed, blurring, seen, moments, model, options):
        x = solve_in_chunks(model, task, options.tile, share_of(advance, len(own) / len(result)))
        if len(samples) == len(result):
            return x, own
        result[samples] = x
        details.update(zip(samples, own, strict=True))
    return result, [details[sample] for sample in range(len(result))]


def _has_unlike_channels(moments: Moments) -> list[bool]:
    variances = moments.covariance.diagonal(0, 1, 2)
    if variances.shape[1] == 1 or not readable(variances):
        return [False] * len(variances)
    return (variances.amax(1) > _UNLIKE_CHANNELS**2 * variances.amin(1)).tolist()


def _by_channels(
    apart: list[bool],
    observed: Tensor,
    blurring: Blurring,
    seen: Tensor | None,
    model: Model,
    options: Options,
    advance: Advance | None,
) -> tuple[Tensor, list[Details]]:
    """Each channel of the marked images as an image of its own. The noisiest gives the details."""
    result, details = torch.empty_like(observed), {}
    kernel = blurring.kernel.expand(*observed.shape[:2], *blurring.kernel.shape[2:])
    levels = [per_image(name, getattr(options, name), observed) for name in ("noise", "weight")]
    for is_apart in set(apart):
        samples = [i for i, each in enumerate(apart) if each == is_apart]
        parts = observed.shape[1] if is_apart else 1
        chosen = slice(None) if len(samples) == len(apart) else samples  # A list is an upload.
        images, kernels = (
            each[chosen].reshape(len(samples) * parts, -1, *each.shape[2:])
            for each in (observed, kernel)
        )
        noise, weight = (a if a is None else a[chosen].repeat_interleave(parts) for a in levels)
        shown = None if seen is None else seen.expand_as(observed)[chosen].reshape(images.shape)
        x, found = _solved(
            *(images, blurring._replace(kernel=kernels), shown, Moments.of(images, shown), model),
            replace(options, noise=noise, weight=weight),
            share_of(advance, len(samples) / len(apart)),
        )
        result[chosen] = x.view(-1, *observed.shape[1:])
        for k, sample in enumerate(samples):
            own = found[k * parts : (k + 1) * parts]
            guesses = {"channels": _APART} if is_apart and options.dims == 2 else {}
            for each in own:
                guesses |= each.guesses
            details[sample] = max(own, key=lambda each: each.noise).adding(guesses)
    return result, [details[sample] for sample in range(len(apart))]


def _with_range_checked(
    result: Tensor, moments: Moments, details: list[Details], options: Options
) -> list[Details]:
    if not readable(result):
        return details
    dims = tuple(range(1, result.ndim))
    brightest = moments.brightest.masked_fill(is_level_of_a_byte(moments.brightest), 1)
    ends = torch.stack([result.amin(dims), result.amax(dims), brightest], 1).cpu()
    require(ends.isfinite(), f"image has values too large or small to restore in {result.dtype}")
    is_guessed = options.white is None and options.bounds is None
    return [
        each.adding({"white": _WHITE})
        if is_guessed and peak >= each.bounds[1] and brightest < _FAR_FROM_WHITE
        else each
        for each, (_, peak, brightest) in zip(details, ends.tolist(), strict=True)
    ]
