"""Fitting a lens that is softer towards the corners.

Its blur is a Gaussian whose widths, along the line to the middle and across it, grow with the
square of the distance from the middle.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.imaging.blind.criterion import Evidence, Point, climbed

# In pixels. A narrower Gaussian is a single pixel.
_LEAST_SIGMA = 0.3
# Of the middle's σ, and of how far the corners' two exceed it. The last sharpens the middle alone.
_MOVES = ((0, 1, 1), (0, 1, 0), (0.3, 0, 0), (-0.3, 0, 0), (0, -1, 0), (0, 0, -1), (-0.3, 0.3, 0.3))


class Lens(NamedTuple):
    """Each σ is in pixels, for an image with these `sides`."""

    sides: torch.Size
    middle: float
    along: float
    """In the corners, along the line to the middle."""
    across: float

    def kernels_at(self, places: Tensor) -> Tensor:
        """(N, h, w), at (N, 2) places in the image's pixels."""
        down, right = (places[:, d, None, None] - (self.sides[d] - 1) / 2 for d in (0, 1))
        far, angle = (down.hypot(right) * 2 / math.hypot(*self.sides)) ** 2, down.atan2(right)
        radius = math.ceil(3 * max(self[1:]))
        taps = torch.arange(-radius, radius + 1).to(places)
        along = taps[:, None] * angle.sin() + taps * angle.cos()
        across = taps[:, None] * angle.cos() - taps * angle.sin()
        along, across = (
            offset / (self.middle + far * (corner - self.middle))
            for offset, corner in ((along, self.along), (across, self.across))
        )
        kernels = (-(along.square() + across.square()) / 2).exp()
        return kernels / kernels.sum((1, 2), keepdim=True)


def fitted(evidence: Evidence, sides: torch.Size, sigma: float) -> Lens:
    """Climb the criterion, from a lens whose σ is this everywhere."""

    def lens(point: Point) -> Lens:
        middle, more_along, more_across = point
        return Lens(sides, middle, middle + more_along, middle + more_across)

    def score(point: Point) -> Tensor:
        return evidence.in_place(lens(point).kernels_at).sum()

    return lens(
        climbed(lambda points: map(score, points), (sigma, 0, 0), _MOVES, (_LEAST_SIGMA, 0, 0))
    )
