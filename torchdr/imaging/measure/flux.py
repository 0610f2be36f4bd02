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


def with_flux_kept(x: Tensor, observed: Tensor, kernels: Tensor, applies: Tensor) -> Tensor:
    """Give each channel of `x` the light that was observed, in the samples where that `applies`.

    Those must not be negative. Surplus light is taken off as a haze, and lost light is put back
    by a gain.
    """
    dims, inner = range(2, x.ndim), observed
    if any(kernels.shape[dim] > x.shape[dim] for dim in dims):
        return x
    # Only pixels whose light all came from inside the frame can be compared. Each pixel of x sends
    # them a share of its own.
    shares = kernels.flip(*dims)
    for dim in dims:
        side, taps = x.shape[dim], kernels.shape[dim]
        inner = inner.narrow(dim, (taps - 1) // 2, side - taps + 1)
        shares = (shares.movedim(dim, -1) @ _covering(side, taps, x).T).movedim(-1, dim)
    seen, explained, light = _sum(inner), _sum(shares * x), _sum(x)
    is_off = ((explained - seen).abs() > _TOLERANCE * seen) & (seen > 0) & (explained > light / 4)
    is_off = is_off & applies.view(-1, *[1] * (x.ndim - 1))
    if readable(x) and not is_off.any():
        return x

    # The rim sends little light to the compared pixels, so little of the surplus can be its own.
    kept, haze = x, (2 * shares / shares.amax(tuple(dims), keepdim=True)).clamp(0, 1)
    for _ in range(_NEWTON_STEPS):
        surplus = _sum(shares * kept) - seen.maximum(explained / _MOST_GAIN)
        kept = (kept - haze * ratio(surplus, _sum(shares * haze * (kept > 0))).relu()).relu()
    gain = ratio(seen, _sum(shares * kept)).clamp(1 / _MOST_GAIN, _MOST_GAIN)
    return torch.where(is_off, kept * gain, x)


def _covering(size: int, taps: int, like: Tensor) -> Tensor:
    """(size, taps): 1 where a tap meets a pixel, as the kernel slides inside the frame."""
    pixels = torch.arange(size, device=like.device)
    offsets = pixels[:, None] - pixels[:taps]
    return ((offsets >= 0) & (offsets <= size - taps)).to(like.dtype)


def _sum(images: Tensor) -> Tensor:
    return images.sum(tuple(range(2, images.ndim)), keepdim=True)
