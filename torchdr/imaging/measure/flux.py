"""Keeping the light of each object, and of the sky around it.

A few steps on a squared error leave ripples of about a hundredth of the brightest object. In a
photograph that is nothing. Around a bead or a star it can be far more than the sky, and cutting
off the negative ripples adds light, while the penalty takes some from faint objects. So where the
result, blurred again, misses the observed light, it is corrected by Richardson-Lucy steps. Each of
those hands the observed light back to the pixels that it came from.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchdr.core.batch import per_sample, ratio
from torchdr.core.checks import trusting_values
from torchdr.imaging.measure.scene import Scene
from torchdr.operators import Blur, LinearOperator

# An image has objects on a sky if its peak is this many times as far above its darkest pixel as
# its mean is. Few photographs do, and the others are spared the test below.
_LEAST_PEAK = 5
# Light is compared in cells of this side, which is about that of a blurred bead.
_CELL = 8
# A cell's light counts as missed if it is off by this share, and by so many standard errors.
_TOLERANCE = 0.01
_STANDARD_ERRORS = 3
# Steps that hold the sky fixed and so remove the ripples, and then steps that may change it too.
# These keep beads within 5% up to 10,000 times the sky. More of the second kind add noise.
_STEPS_ON_OBJECTS = 16
_STEPS_ON_ALL = 3
# The steps only multiply, so an object that was smoothed away restarts from this share of its blur.
_SEED = 0.3
# Enough rounds to place the light of a peak that is tens of times the upper limit.
_MOST_SPILLS = 40


def has_objects_on_a_sky(scene: Scene) -> Tensor:
    return scene.brightest > scene.darkest.lerp(scene.mean, _LEAST_PEAK)


def with_flux_kept(
    x: Tensor, observed: Tensor, blur: LinearOperator, scene: Scene, seen: Tensor | None
) -> Tensor:
    """`x` has the margin whose light falls into the frame, so that `observed` is its `blur`."""
    level, blur = per_sample(scene.pedestal, x), blur.prepare(x)
    weights = torch.ones_like(observed) if seen is None else seen.to(x).expand_as(observed)
    x = x.maximum(per_sample(scene.lower, x)).minimum(per_sample(scene.upper, x))
    counts, light = observed - level, x - level
    is_missed = _misses_light((blur(light) - counts).detach(), counts.detach(), weights)
    if not is_missed.any():
        return x

    sky = _sky(counts, weights)
    reached = blur.adjoint(weights, x.shape).clamp_min(0.1)
    # Below this, the FFT's rounding would pass for light.
    floor = 10 * torch.finfo(x.dtype).eps * per_sample(scene.brightest - scene.pedestal, x)

    def gain(light: Tensor) -> Tensor:
        surprise = weights * ((counts + floor) / (blur(light).relu() + floor) - 1)
        return (1 + blur.adjoint(surprise, x.shape) / reached).relu()

    objects = (light - sky).maximum(
        _SEED * (blur.adjoint(weights * (counts - sky), x.shape) / reached).relu()
    )
    for _ in range(_STEPS_ON_OBJECTS):
        objects = objects * gain(objects + sky)
    light = objects + sky
    for _ in range(_STEPS_ON_ALL):
        light = light * gain(light)
    corrected = _spilled(light + level, per_sample(scene.upper, x))
    taps = [a - b + 1 for a, b in zip(x.shape[2:], observed.shape[2:], strict=True)]
    return x.lerp(corrected, _around(is_missed.to(x), taps, x.shape[2:]))


def with_all_photons(x: Tensor, observed: Tensor, scene: Scene) -> Tensor:
    """Well under a photon to the pixel, nothing tells which came from outside, so all count."""
    dims, black = tuple(range(2, x.ndim)), per_sample(scene.black, x)
    is_starved = per_sample(scene.noise - 2 * (scene.brightness - scene.black), x) > 0
    seen, found = ((each - black).sum(dims, keepdim=True) for each in (observed, x))
    return x.where(~is_starved | (found <= 0), black + (x - black) * ratio(seen, found))


def _spilled(x: Tensor, top: Tensor) -> Tensor:
    """Light that passes the upper limit goes to the pixels around."""
    with trusting_values():
        to_neighbours = Blur(x.new_full([3] * (x.ndim - 2), 3.0 ** (2 - x.ndim)), dims=x.ndim - 2)
    for _ in range(_MOST_SPILLS):
        if not (excess := (x - top).relu()).any():
            break
        x = x - excess + to_neighbours(excess)
    return x


def _cells(image: Tensor) -> Tensor:
    pool = functional.avg_pool2d if image.ndim == 4 else functional.avg_pool3d
    for overlaps in (False, True):  # Half cells first, so that the cells overlap.
        sides = [min(side, 2 if overlaps else _CELL // 2) for side in image.shape[2:]]
        image = pool(image, sides, 1 if overlaps else sides, ceil_mode=True)
    return image


def _misses_light(misfit: Tensor, counts: Tensor, weights: Tensor) -> Tensor:
    # The misfit of a blurred object is smooth, so second differences hold only the noise.
    rough = functional.pad(misfit, (1, 1) + (0, 0) * (misfit.ndim - 3), "replicate").diff(2)
    error = (_cells(weights * rough.square()) / (6 * _CELL ** (misfit.ndim - 2))).sqrt()
    allowed = _TOLERANCE * _cells(weights * counts) + _STANDARD_ERRORS * error
    return _cells(weights * misfit).abs() > allowed


def _sky(counts: Tensor, weights: Tensor) -> Tensor:
    """The lower quartile of the cells' means, for each sample and channel."""
    shares = _cells(weights)
    means = ratio(_cells(weights * counts), shares).where(shares > 0, torch.inf).flatten(2)
    quartile = (shares > 0).flatten(2).sum(2, keepdim=True) // 4
    sky = means.sort().values.gather(2, quartile).nan_to_num(0, 0, 0)
    return sky.view(*sky.shape[:2], *[1] * (counts.ndim - 2))


def _around(cells: Tensor, taps: Sequence[int], sides: Sequence[int]) -> Tensor:
    """1 in these cells and as far around them as ripples go, and fading to 0 beyond."""
    radii = [4 * count // _CELL + 3 for count in taps]
    pool, mode = (
        (functional.max_pool2d, "bilinear")
        if len(taps) == 2
        else (functional.max_pool3d, "trilinear")
    )
    for dim, radius in enumerate(radii):
        window = [2 * radius + 1 if d == dim else 1 for d in range(len(taps))]
        cells = pool(cells, window, 1, [side // 2 for side in window])
    return functional.interpolate(cells, tuple(sides), mode=mode)
