"""Making a microscope's (B, C, d, h, w) point spread function fit for use."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, pad

# Light from further away is an even haze, and keeping it would cost gigabytes in a large stack.
_MOST_TAPS = 129
_VOXELS_TO_CROP_AT = 2**25
_NOTABLE_SHARE = 0.02
_FLAT_IN_PEAKS = 1e-3


def cropped(psf: Tensor, sides: Sequence[int]) -> Tensor:
    """The middle of a very large PSF, if the stack with its margin is very large too."""
    taps = psf.shape[2:]
    if torch.Size(a + b for a, b in zip(sides, taps, strict=True)).numel() < _VOXELS_TO_CROP_AT:
        return psf
    return pad(psf, [-max((count - _MOST_TAPS) // 2, 0) for count in taps[::-1] for _ in range(2)])


def without_background(psf: Tensor) -> Tensor:
    """Subtract the even level under a measured PSF, and clear what is then only noise.

    The level is read at the rim of the slices where the rim is darkest. It counts as a background
    only if much of the volume lies at it, so the tails of a clean PSF stay as they are.
    """
    if min(psf.shape[-2:]) < 5:
        return psf
    measured = psf.detach()
    rim = torch.cat(
        [measured[..., 0], measured[..., -1], *measured[..., [0, -1], :].unbind(-2)], -1
    )
    levels, order = rim.mean(-1).sort(-1)
    darkest = max(psf.shape[2] // 4, 1)
    spreads = rim.diff().square().mean(-1).div(2).sqrt().gather(-1, order)
    level, noise = (
        each[..., :darkest].mean(-1)[..., None, None, None] for each in (levels, spreads)
    )
    above, dims = psf - level, (2, 3, 4)
    peak = above.amax(dims, keepdim=True)
    is_level = above.abs() <= 2 * noise + _FLAT_IN_PEAKS * peak
    has_background = (
        (is_level.to(psf).mean(dims, keepdim=True) > 1 / 3)
        & (level.abs() + noise > _NOTABLE_SHARE * psf.mean(dims, keepdim=True))
        & (peak > 10 * noise)
    )
    # The mean of 3 × 5 × 5 voxels has under an eighth of their noise.
    stands_out = avg_pool3d(pad(above, (2, 2, 2, 2, 1, 1)), (3, 5, 5), 1) > 0.4 * noise
    return torch.where(has_background, above * stands_out, psf)
