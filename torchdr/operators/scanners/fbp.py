"""Filtered back-projection, as in chapter 3 of Kak and Slaney (1988)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.batch import ratio
from torchdr.core.linalg import smooth_size
from torchdr.operators.backward import apply_linear
from torchdr.operators.scanners.interpolation import gathered, scattered
from torchdr.operators.scanners.rays import Geometry

# A short scan's weights fall to 0 over this angle at each end, since a step would leave streaks.
_TAPER = 0.3
# So do a displaced detector's, over at most so many cells at its nearer edge.
_FADING_CELLS = 32


def filtered_back_projection(y: Tensor, geometry: Geometry, sides: tuple[int, int]) -> Tensor:
    """From (B, P, views, detectors) to (B, P, H·W)."""
    weighted = y * _ray_weights(geometry)[:, None].to(y.dtype)
    # The filter spreads each view past its last detector, where the image's corners may lie.
    radius, source = math.hypot(*sides) / 2, geometry.source
    shadow = radius if source is None else radius * source / max(source - radius, source / 3)
    margin = math.ceil(shadow / geometry.spacing)
    lines = pad(_ramp_filtered(pad(weighted, (margin, margin)), geometry.spacing), (1, 2))

    geometry = geometry._replace(offset=geometry.offset.to(y.dtype))
    cos, sin = geometry.angles.cos().to(y.dtype), geometry.angles.sin().to(y.dtype)
    axes = [torch.arange(n, dtype=y.dtype, device=y.device) - (n - 1) / 2 for n in sides]
    down, across = (each.flatten() for each in torch.meshgrid(*axes, indexing="ij"))

    def taps(views: slice) -> tuple[Tensor, Tensor]:
        c, s = cos[:, views], sin[:, views]
        zoom = torch.ones_like(c) if source is None else source / (source - across * s - down * c)
        places = geometry.locate(zoom * (across * c - down * s)) + (margin + 1)
        return places.clamp(0, lines.shape[-1] - 2), zoom.square()

    return apply_linear(
        lambda each: gathered(each, taps, len(down)),
        lambda each: scattered(each, taps, *lines.shape[2:]),
        lines,
        cos,
        geometry.offset,
    )


def _ramp_filtered(y: Tensor, spacing: float) -> Tensor:
    """The filter is sampled in space, which keeps the image's mean right."""
    size = smooth_size(2 * y.shape[-1])
    lag = torch.arange(size, dtype=y.dtype, device=y.device)
    lag = lag.minimum(size - lag)
    ramp = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag).square()) / spacing
    spectrum = torch.fft.rfft(y, size) * torch.fft.rfft(ramp).real
    result: Tensor = torch.fft.irfft(spectrum, size)[..., : y.shape[-1]]
    return result


def _ray_weights(geometry: Geometry) -> Tensor:
    """The angle that each ray stands for, shared with the ray that runs the other way along it.

    The shares of a short scan are those of Noo, Defrise, Clackdoyle and Kudo (2002).
    """
    arcs, first = _arcs(geometry.angles, 2 * math.pi)
    span, (near, far) = arcs.sum(1, keepdim=True), _fades(geometry)
    if geometry.source is None:
        # Only a full turn sees, from the other side, what a displaced detector misses.
        shares = torch.where(span > 1.999 * math.pi, 2 * ratio(near, near + far), 1)
        return _arcs(geometry.angles, math.pi)[0] * shares
    tilt = (geometry.places() / geometry.source).atan()

    def coverage(angles: Tensor) -> Tensor:
        along = (angles - first) % (2 * math.pi)
        depth = (along.minimum(span - along) / _TAPER).clamp(0, 1)
        return torch.where(span > 1.999 * math.pi, 1, (depth * math.pi / 2).sin().square())

    own, opposite = coverage(geometry.angles), coverage(geometry.angles + math.pi - 2 * tilt)
    return arcs * tilt.cos() * ratio(own * near, own * near + opposite * far)


def _fades(geometry: Geometry) -> tuple[Tensor, Tensor]:
    """How far each ray, and the one that runs the other way, lies inside the detector: 0 to 1."""
    places, half = geometry.places(), geometry.detectors * geometry.spacing / 2
    overlap = 2 * (half - geometry.offset.abs())
    width = overlap.clamp(geometry.spacing, _FADING_CELLS * geometry.spacing)

    def fade(t: Tensor) -> Tensor:
        depth = ((half - (t - geometry.offset).abs()) / width).clamp(0, 1)
        return (depth * math.pi / 2).sin().square()

    return fade(places), fade(-places)


def _arcs(angles: Tensor, period: float) -> tuple[Tensor, Tensor]:
    """The part of the circle that is nearest to each view, and where the first of them begins.

    One gap that is over twice as wide as any other is a missing wedge, which no view stands for.
    """
    ordered, order = (angles % period).sort(dim=1, stable=True)
    gaps = ordered.diff(dim=1, append=ordered[:, :1] + period)
    widest, wedge = gaps.max(1, keepdim=True)
    usual = gaps.masked_fill(gaps == widest, 0).amax(1, keepdim=True)
    gaps = torch.where((gaps > 2.001 * usual) & (usual > 1e-5), usual, gaps)
    first = ordered.roll(-1, 1).gather(1, wedge) - gaps.gather(1, wedge) / 2
    return ((gaps + gaps.roll(1, 1)) / 2).gather(1, order.argsort(1)), first
