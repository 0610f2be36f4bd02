"""A point spread function from the stars or beads in an image."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity, max_pool3d, pad

from torchdr.core.checks import check_count, check_data
from torchdr.core.precision import product
from torchdr.imaging.kernels import gaussian
from torchdr.operators import Blur

# A point counts if its smoothed peak is so many times the noise.
_LEAST_PEAK = 10
_MOST_POINTS = 200
_NONE = "no isolated, unsaturated star or bead was found"


@torch.no_grad()
def from_points(image: Tensor, size: int | Sequence[int] | None = None) -> Tensor:
    """The PSF that the stars or beads of an image show.

    Points that are saturated, near the border or another point, or unlike most others are left
    out. The rest lose their background, are centred to a fraction of a pixel, and are averaged.
    A bead's own width stays in the result, so beads should be well below the resolution.

    Args:
        image: (H, W) or (D, H, W), in floating point and proportional to the light.
        size: The odd length of each side, or one for each. By default it is six times the points'
            width at half their height, as far as the image allows.

    Example:
        >>> sky = torch.zeros(1, 1, 64, 64)
        >>> sky[..., 20, 20], sky[..., 44, 40] = 1, 2
        >>> kernels.from_points(op.Blur(kernels.gaussian(9, 1.2))(sky)[0, 0], 9).shape
        torch.Size([9, 9])
    """
    check_data("image", image)
    if image.ndim not in (2, 3):
        raise ValueError(f"image must be (H, W) or (D, H, W), not {tuple(image.shape)}")
    volume = image.cpu().float().reshape(-1, *image.shape[-2:])
    smooth = _smoothed(volume, 1)
    places, heights = _peaks(volume, smooth)
    if not len(places):
        raise ValueError(f"{_NONE}: nothing stands out of the noise")
    widths = _widths(smooth, places[:_MOST_POINTS], heights)
    radii = _radii(size, widths, volume.shape, image.ndim)
    patches = _isolated(volume, places, heights, radii)
    if not patches:
        sides = " × ".join(str(2 * each + 1) for each in radii[-image.ndim :])
        raise ValueError(f"{_NONE} with {sides} pixels to itself; try a smaller size")
    psf = _mean_of_like(torch.stack([_centred(each, widths) for each in patches]), widths)
    return (psf / psf.sum()).view(psf.shape[-image.ndim :]).to(image)


def _smoothed(volume: Tensor, sigma: float) -> Tensor:
    """Within each slice."""
    result: Tensor = Blur(gaussian(None, sigma), "replicate")(volume[None])[0]
    return result


def _peaks(volume: Tensor, smooth: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, 3) places of local maxima, highest first, and how far they stand out."""
    height = smooth - _smoothed(volume, 8)
    noise = 1.5 * (smooth - _smoothed(volume, 2)).abs().median().clamp_min(1e-5 * height.max())
    is_top = smooth == max_pool3d(smooth[None], 5, 1, 2)[0]
    is_peak = is_top & (height > _LEAST_PEAK * noise)
    heights, order = height[is_peak].sort(descending=True, stable=True)
    return is_peak.nonzero()[order], heights


def _widths(smooth: Tensor, places: Tensor, heights: Tensor) -> Tensor:
    """The usual width at half height along each dimension, which the smoothing has added to."""
    rows = []
    for place, height in zip(places.tolist(), heights, strict=False):
        half, row = smooth[tuple(place)] - height / 2, []
        for dim, at in enumerate(place):
            line = smooth[(*place[:dim], slice(None), *place[dim + 1 :])] > half
            row.append(line[at:].cumprod(0).sum() + line[:at].flip(0).cumprod(0).sum())
        rows.append(torch.stack(row))
    return torch.stack(rows).float().quantile(0.5, dim=0)


def _radii(
    size: int | Sequence[int] | None, widths: Tensor, sides: torch.Size, dims: int
) -> list[int]:
    if size is None:
        return [min(math.ceil(3 * w), n // 3) for w, n in zip(widths.tolist(), sides, strict=True)]
    lengths = list(size) if isinstance(size, Sequence) else [size] * dims
    for length in lengths:
        check_count("size", length)
    if len(lengths) != dims or not all(each % 2 for each in lengths):
        raise ValueError(f"size must be one odd number, or {dims} of them, not {size!r}")
    return [0, *(each // 2 for each in lengths)][-3:]


def _isolated(volume: Tensor, places: Tensor, heights: Tensor, radii: list[int]) -> list[Tensor]:
    """The patches round the points that are fit for use, each without its background."""
    reach, sides, top, patches = torch.tensor(radii), torch.tensor(volume.shape), volume.max(), []
    is_clipped = (volume >= top - 1e-6 * top.abs()).sum() > 2
    for place, height in zip(places, heights, strict=True):
        is_near = ((places - place).abs() <= reach + 1).all(1) & (heights > height / 20)
        if is_near.sum() > 1 or (place < reach).any() or (place + reach >= sides).any():
            continue
        patch = volume[tuple(map(slice, (place - reach).tolist(), (place + reach + 1).tolist()))]
        if not (is_clipped and (patch >= top).sum() > 1):
            patches.append(patch - _background(patch))
        if len(patches) == _MOST_POINTS:
            break
    return patches


def _background(patch: Tensor) -> Tensor:
    """The plane that fits the rim of the middle slices. Far from focus, the rim has light."""
    middle = patch[len(patch) // 3 : len(patch) - len(patch) // 3].mean(0)
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in middle.shape), indexing="ij")
    basis, is_rim = torch.stack([torch.ones_like(middle), *axes], -1), axes[0].hypot(axes[1]) >= 1
    return product(basis, product(torch.linalg.pinv(basis[is_rim]), middle[is_rim]))


def _offsets(shape: torch.Size) -> Tensor:
    return torch.stack(
        torch.meshgrid(*(torch.arange(n) - n // 2 for n in shape), indexing="ij"), -1
    )


def _core(offsets: Tensor, widths: Tensor) -> Tensor:
    return (-(offsets / widths).square().sum(-1)).exp()


def _centred(patch: Tensor, widths: Tensor) -> Tensor:
    """Moved to the centre of its core, by a phase ramp, which blurs nothing."""
    offsets, centre = _offsets(patch.shape), torch.zeros(3)
    for _ in range(8):
        weights = patch.relu() * _core(offsets - centre, widths)
        centre = (weights[..., None] * offsets).sum((0, 1, 2)) / weights.sum().clamp_min(1e-30)
    wide = pad(patch, [2] * 6)
    waves = torch.fft.ifftshift(_offsets(wide.shape), (0, 1, 2)) / torch.tensor(wide.shape)
    moved = torch.fft.ifftn(
        torch.fft.fftn(wide) * (2j * math.pi * product(waves, centre)).exp()
    ).real
    return pad(moved, [-2] * 6)


def _mean_of_like(patches: Tensor, widths: Tensor) -> Tensor:
    """Cosmic rays, close pairs and galaxies are unlike the median. Bright points count most."""
    cores = (patches * _core(_offsets(patches.shape[1:]), widths)).flatten(1)
    usual = (cores / cores.norm(dim=1, keepdim=True)).quantile(0.5, dim=0)
    misfits = 1 - cosine_similarity(cores, usual[None])
    return patches[misfits <= 3 * misfits.median() + 1e-3].sum(0).relu()
