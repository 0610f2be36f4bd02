"""Keeping the total of the light, as the blur did.

On a black background, cutting off negative ripples adds light, and a penalty takes some from small
objects. In a photograph both are far too small to matter, and nothing is changed.
"""

import torch
from torch import Tensor

from torchdr.core.batch import ratio
from torchdr.core.checks import readable

_TOLERANCE = 0.01
_MOST_GAIN = 4.0
_NEWTON_STEPS = 4


def with_total_kept(x: Tensor, observed: Tensor, kernels: Tensor, applies: Tensor) -> Tensor:
    """Give each channel of `x` the light that was observed, in the samples where that `applies`.

    Those must not be negative. Surplus light is taken off as a haze, and lost light is put back
    by a gain.
    """
    (height, width), (rows, columns) = x.shape[-2:], kernels.shape[-2:]
    if rows > height or columns > width:
        return x
    # Only pixels whose light all came from inside the frame can be compared.
    inner = observed[..., (rows - 1) // 2 :, (columns - 1) // 2 :]
    seen = _sum(inner[..., : height - rows + 1, : width - columns + 1])
    explained = _sum(
        _covering(height, rows, x).T @ x @ _covering(width, columns, x) * kernels.flip(2, 3)
    )
    light = _sum(x)
    is_off = ((explained - seen).abs() > _TOLERANCE * seen) & (seen > 0) & (explained > light / 4)
    is_off = is_off & applies.view(-1, 1, 1, 1)
    if readable(x) and not is_off.any():
        return x

    wanted = light * ratio(seen, explained).clamp(1 / _MOST_GAIN, _MOST_GAIN)
    kept = x
    for _ in range(_NEWTON_STEPS):
        kept = (kept - ratio(_sum(kept) - wanted, _sum(kept > 0)).relu()).relu()
    return torch.where(is_off, kept * ratio(wanted, _sum(kept)), x)


def _covering(size: int, taps: int, like: Tensor) -> Tensor:
    """(size, taps): 1 where a tap meets a pixel, as the kernel slides inside the frame."""
    pixels = torch.arange(size, device=like.device)
    offsets = pixels[:, None] - pixels[:taps]
    return ((offsets >= 0) & (offsets <= size - taps)).to(like.dtype)


def _sum(images: Tensor) -> Tensor:
    return images.sum((2, 3), keepdim=True)
