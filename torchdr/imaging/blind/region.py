"""The part of a photograph that its blur is estimated from."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchdr.core.batch import at_least_single
from torchdr.imaging import kernels
from torchdr.imaging.measure.noise import estimate_noise

# Regions are compared at a quarter of the size, where noise and JPEG blocks hardly count,
_REDUCTION = 4
# and at places that are so many of those pixels apart.
_STRIDE = 16
# So much of the darkest and of the brightest pixels does not count towards an image's range.
_OUTLYING_SHARE = 0.005
# Patches at the brightest value are a white background, and no lamps, from this share on.
_BACKGROUND_SHARE = 0.15
# Compression roughens a clipped light, so pixels within this share of the top count as clipped.
_CLIPPED = 0.01
_GLARING = 0.05
_GLOW_RADIUS = 4


class Region(NamedTuple):
    grey: Tensor
    """(H, W) in float32. It spans about 1."""
    unseen: Tensor
    """(H, W): 1 where a pixel is masked, or in a patch of clipped light."""
    glare: Tensor
    """The same with all that is nearly white, such as a light's thin trail, which looks sharp."""
    noise: float


def box_of(seen: Tensor) -> tuple[slice, slice]:
    """The rows and columns that are left without those at the border in which nothing was seen."""
    rows, columns = (seen.any(0).any(dim).nonzero()[[0, -1], 0].tolist() for dim in (1, 0))
    return slice(rows[0], rows[1] + 1), slice(columns[0], columns[1] + 1)


def region_of(image: Tensor, seen: Tensor | None, side: int) -> Region:
    """Of a (C, H, W) image whose masked pixels are filled in. It has at most this side."""
    window = _most_informative(image, side)
    part = _in_single(image[:, *window])
    unseen, glare = _clipped(part), _near_white(part, _GLARING, 0)
    if seen is not None:
        unseen, glare = (each.maximum(~seen[:, *window].all(0)) for each in (unseen, glare))
    grey = normalised(part.mean(0))
    noise = estimate_noise(grey[None, None], kernels.gaussian(5, 1.0).to(grey)[None, None])
    return Region(grey, unseen, glare, float(noise))


def normalised(grey: Tensor) -> Tensor:
    stride = max(min(grey.shape) // 128, 1)
    values = grey[::stride, ::stride].flatten().sort().values
    outlying = int(_OUTLYING_SHARE * len(values))
    span = (values[-1 - outlying] - values[outlying]).maximum((grey.amax() - grey.amin()) / 8)
    return (grey - grey.mean()) / span.clamp_min(1e-4)


def _in_single(image: Tensor) -> Tensor:
    image = at_least_single(image)
    return (image / image.abs().amax().clamp_min(torch.finfo(image.dtype).tiny)).float()


def _clipped(image: Tensor) -> Tensor:
    return _near_white(image, _CLIPPED, 1)


def _near_white(image: Tensor, share: float, radius: int) -> Tensor:
    """(H, W): 1 in and around the brightest patches of at least this radius, unless they abound."""
    low, high = image.aminmax()
    is_bright = (image.amax(0, keepdim=True) >= high - share * (high - low)).to(image)
    patches = -_dilated(-is_bright, radius)
    return _dilated(patches, _GLOW_RADIUS)[0] * (is_bright.mean() < _BACKGROUND_SHARE)


def _dilated(image: Tensor, radius: int) -> Tensor:
    for sides, margins in (((2 * radius + 1, 1), (radius, 0)), ((1, 2 * radius + 1), (0, radius))):
        image = max_pool2d(image, sides, 1, margins)
    return image


def _most_informative(image: Tensor, side: int) -> tuple[slice, slice]:
    """The square of at most this side whose edges are strongest in their weakest direction."""
    if max(image.shape[1:]) <= side:
        return slice(None), slice(None)
    small = _in_single(avg_pool2d(image, _REDUCTION))
    grey = small.mean(0)
    down, across = grey.diff(dim=0)[:, :-1], grey.diff(dim=1)[:-1]
    products = torch.stack([down * down, across * across, down * across])
    products = products * (1 - _clipped(small)[:-1, :-1])
    window = [min(side // _REDUCTION, each) for each in down.shape]
    a, b, c = avg_pool2d(products, window, _STRIDE)
    weakest = (a + b) / 2 - ((a - b) / 2).hypot(c)
    top, left = (
        _REDUCTION * _STRIDE * each for each in divmod(int(weakest.argmax()), weakest.shape[1])
    )
    return slice(top, top + side), slice(left, left + side)
