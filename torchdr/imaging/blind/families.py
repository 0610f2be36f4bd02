"""The blurs that one or two numbers describe: Gaussians, disks and straight streaks."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdr.imaging import kernels
from torchdr.imaging.blind.criterion import OF_PRINT, Evidence, Point, climbed
from torchdr.imaging.blind.finding import Hypothesis
from torchdr.imaging.blind.shaping import stacked

_SIGMAS = [0.75 * 1.25**n for n in range(10)]
_RADII = [1.25 * 1.16**n for n in range(18)]
_LENGTHS = [3 * 1.3**n for n in range(7)]


def gaussian(sigma: float) -> Hypothesis:
    return Hypothesis("gaussian", sigma, kernels.gaussian(None, sigma))


def disk(radius: float) -> Hypothesis:
    return Hypothesis("disk", radius, kernels.disk(radius))


@functools.lru_cache(maxsize=512)
def streak(length: float, angle: float) -> Hypothesis:
    return Hypothesis(
        "streak", length, kernels.motion(length, angle, dtype=torch.float32), angle % 180
    )


def best_of_each(evidence: Evidence, most: int) -> list[Hypothesis]:
    """The likeliest Gaussian, disk and streak, with kernels of at most `most` pixels."""
    lines = [
        (math.log(length), 180 * n / count)
        for length in _LENGTHS
        for count in [4 * math.ceil(length / 3)]
        for n in range(count)
    ]
    return [
        _best(evidence, most, lambda a: gaussian(math.exp(a)), [(math.log(a),) for a in _SIGMAS]),
        _best(evidence, most, lambda a: disk(math.exp(a)), [(math.log(a),) for a in _RADII]),
        _best(evidence, most, lambda a, angle: streak(math.exp(a), angle), lines),
    ]


def _best(
    evidence: Evidence, most: int, make: Callable[..., Hypothesis], grid: Sequence[Point]
) -> Hypothesis:
    """The best point of the grid, improved. A point is the logarithm of a size, and any angle."""

    def scores(points: Sequence[Point]) -> Tensor:
        members = [make(*each).kernel for each in points]
        found = evidence.under(stacked(members)).sum(1)
        if len(points[0]) == 1:  # Print has far more contrast than a photograph.
            found = found.maximum(evidence.under(stacked(members), *OF_PRINT).sum(1))
        return found.masked_fill(found.new_tensor([len(a) for a in members]) > most, -math.inf)

    if not (grid := [each for each in grid if len(make(*each).kernel) <= most]):
        return streak(2.0, 0)
    start = grid[int(scores(grid).argmax())]
    turn = 22 / math.exp(start[0])
    moves = [(0.11 * a, turn * b)[: len(start)] for a in (0, -1, 1) for b in (0, -1, 1)]
    return make(*climbed(scores, start, moves, (grid[0][0] - 0.15, -math.inf)[: len(start)]))
