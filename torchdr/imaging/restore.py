"""Restoring a batch: check it, measure each image, and hand it to the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.core.batch import Scalar, at_least_single, total
from torchdr.core.checks import (
    as_nonnegative,
    as_positive,
    check_broadcasts,
    check_count,
    readable,
    require,
)
from torchdr.imaging.chunks import solve_in_chunks
from torchdr.imaging.measure import psf
from torchdr.imaging.measure.scene import Scene, measure
from torchdr.imaging.models.base import Model, Task
from torchdr.imaging.models.learned import Learned
from torchdr.operators.base import check_dims
from torchdr.operators.blur import as_kernel
from torchdr.solvers.forms.choice import check_fused

Advance = Callable[[float], object]

# The squares of values beyond these leave too little room in float32.
_SINGLE_RANGE = (1e-10, 1e12)
# Channels whose contrasts differ by more than this factor share no noise level or weight.
_UNLIKE_CHANNELS = 6
_CORNER_CAUTION = (
    "the kernel seems to be centred on its corner, as for an FFT, but its centre must be its "
    "middle pixel; use torch.fft.fftshift(kernel, dim={dims}), or numpy.fft.fftshift"
)


@dataclass(frozen=True)
class Options:
    """The arguments of `deblur`, other than the image, the kernel and the model."""

    noise: Scalar | None = None
    weight: Scalar | None = None
    iterations: int | None = None
    bounds: tuple[float, float] | None = None
    tile: int | None = None
    fused: bool | str | None = None
    differentiable: bool = False
    has_white: bool = True
    """Whether 1 may be the top of the range. It means nothing in a file of floats."""
    dims: int = 2
    spacing: Sequence[float] | None = None

    @property
    def gains(self) -> tuple[float, ...]:
        spacing = [1.0] * self.dims if self.spacing is None else list(map(float, self.spacing))
        return tuple(min(spacing) / each for each in spacing)

    def for_each(self, images: Tensor) -> list["Options"]:
        """The options of each image of a batch, by itself."""
        noises, weights = (
            [None] * len(images) if each is None else each.unbind()
            for each in (_given(name, getattr(self, name), images) for name in ("noise", "weight"))
        )
        return [replace(self, noise=n, weight=w) for n, w in zip(noises, weights, strict=True)]

    def check(self, model: Model) -> None:
        for name in ("iterations", "tile"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.bounds is not None and not (
            len(self.bounds) == 2 and self.bounds[0] < self.bounds[1]
        ):
            raise ValueError(f"bounds must be (lower, upper) with lower < upper, not {self.bounds}")
        check_dims(self.dims)
        check_fused(self.fused)
        if self.dims == 3 and model.volume_iterations is None:
            raise ValueError(
                "a learned model is two-dimensional, and does not apply to volumes; "
                "use the model 'poisson', 'tv' or 'paper'"
            )
        if self.spacing is not None and (
            self.dims != 3 or as_positive("spacing", self.spacing).shape != (3,)
        ):
            raise ValueError("spacing is a voxel's size along (z, y, x), and goes with dims=3")
        if self.differentiable and self.fused:
            raise ValueError(
                f"differentiable=True runs as tensor ops, so it takes no fused={self.fused!r}"
            )
        if isinstance(model, Learned):
            for name in ("weight", "iterations", "fused"):
                if getattr(self, name) is not None and getattr(self, name) is not False:
                    raise ValueError(
                        f"a learned model takes no {name}; a higher noise smooths more"
                    )


class Details(NamedTuple):
    """How one image was restored."""

    noise: float
    weight: float | None
    iterations: int
    caution: str | None


def restore(
    images: Tensor,
    kernel: Tensor,
    model: Model,
    options: Options,
    *,
    advance: Advance | None = None,
) -> tuple[Tensor, list[Details]]:
    """Restore finite (B, C, H, W) images, or (B, C, D, H, W) volumes.

    `advance` is called with each share of the work that gets done.
    """
    options.check(model)
    with (
        torch.set_grad_enabled(options.differentiable and torch.is_grad_enabled()),
        torch.autocast(images.device.type, enabled=False),
    ):
        observed = at_least_single(images)
        kernel = _normalised(kernel, observed)
        result, details = _restore(observed, kernel, model, options, advance)
        result = result.to(images.dtype)
        require(
            torch.stack(result.aminmax()).isfinite(),
            f"image has values too large or small to restore in {images.dtype}",
        )
    return result, details


def _restore(
    observed: Tensor,
    kernel: Tensor,
    model: Model,
    options: Options,
    advance: Advance | None,
) -> tuple[Tensor, list[Details]]:
    kernel, channels, dims = kernel.to(observed), observed.shape[1], options.dims
    noise, weight = (_given(name, getattr(options, name), observed) for name in ("noise", "weight"))
    kind = {"photons": model.photons, "has_white": options.has_white}
    scene = measure(observed, kernel, noise, options.bounds, **kind)
    chosen = model.weight(scene, channels, dims) if weight is None else weight
    facts = _read(scene, kernel, chosen)

    sizes = [max(-each.darkest, each.brightest) for each in facts]
    least, most = _SINGLE_RANGE
    if observed.dtype != torch.float64 and any(0 < size < least or size > most for size in sizes):
        return _restore(observed.double(), kernel, model, options, advance)
    # The channels of a volume are separate stains.
    if any(apart := [each.has_unlike_channels or (dims == 3 and channels > 1) for each in facts]):
        options = replace(options, noise=noise, weight=weight)
        return _with_channels_apart(apart, observed, kernel, model, options, advance)

    cautions = [model.caution(each.darkest, each.brightest, each.noise) for each in facts]
    iterations = options.iterations or (dims == 3 and model.volume_iterations) or model.iterations
    task = Task(observed, kernel, scene, chosen, iterations, options.fused, gains=options.gains)
    blown_iterations = options.iterations or model.blown_iterations or iterations
    result, counts = solve_in_chunks(model, task, options.tile, blown_iterations, advance)
    return result, [
        Details(
            each.noise,
            None if chosen is None else each.weight,
            count,
            _CORNER_CAUTION.format(dims=tuple(range(-dims, 0)))
            if each.has_corner_kernel
            else caution,
        )
        for each, count, caution in zip(facts, counts, cautions, strict=True)
    ]


def _with_channels_apart(
    apart: list[bool],
    observed: Tensor,
    kernel: Tensor,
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
        x, found = _restore(images, kernels, model, own, _for_share(advance, share))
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


def _read(scene: Scene, kernel: Tensor, weight: Tensor | None) -> list[_Facts]:
    """All that the host must know, in one read from the device."""
    if not readable(scene.noise):
        return [_Facts(0, 0, 0, 0, False, False)] * len(scene.noise)
    variances = scene.covariance.diagonal(0, 1, 2)
    is_unlike = variances.amax(1) > _UNLIKE_CHANNELS**2 * variances.amin(1)
    numbers = (
        scene.darkest,
        scene.brightest,
        scene.noise,
        scene.noise if weight is None else weight,
    )
    columns = torch.broadcast_tensors(*numbers, is_unlike, _is_centred_on_corner(kernel))
    return [_Facts(*row[:4], *map(bool, row[4:])) for row in torch.stack(columns, 1).tolist()]


def _is_centred_on_corner(kernel: Tensor) -> Tensor:
    """Whether wrapping each kernel round would bring its light far nearer to the middle."""
    dims = tuple(range(2, kernel.ndim))
    distances = torch.zeros_like(kernel[0, 0])
    for dim, taps in enumerate(distances.shape):
        offsets = torch.arange(taps, device=kernel.device) - taps // 2
        distances = distances + offsets.square().view(-1, *[1] * (len(dims) - 1 - dim))
    wrapped, given = (
        total(kernel.abs() * each) for each in (torch.fft.ifftshift(distances), distances)
    )
    return (wrapped < given / 2) & (max(kernel.shape[2:]) > 2)


def _normalised(kernel: Tensor, observed: Tensor) -> Tensor:
    dims = tuple(range(2, observed.ndim))
    kernel = as_kernel(kernel, len(dims)).to(observed)
    kernel = kernel[(None,) * (observed.ndim - kernel.ndim)]
    try:
        check_broadcasts(
            "kernel, in its samples and channels,", kernel.shape[:2], observed.shape[:2]
        )
    except ValueError as error:
        hint = "; for the PSF of a volume, use dims=3 or --dims 3" * (len(dims) == 2)
        raise ValueError(f"{error}{hint}") from None
    if len(dims) == 3:
        kernel = psf.cropped(psf.without_background(kernel), observed.shape[2:])
    light = kernel.sum(dims, keepdim=True)
    keeps_light = light > 1e-3 * kernel.abs().sum(dims, keepdim=True)
    require(keeps_light, "kernel must have a positive sum, as a blur has")
    return kernel / light


def _given(name: str, value: Scalar | None, observed: Tensor) -> Tensor | None:
    if value is None:
        return None
    tensor = as_nonnegative(name, value).to(observed)
    if tensor.shape not in ((), (1,), observed.shape[:1]):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but must be one number or one for each image"
        )
    return tensor.expand(len(observed))
