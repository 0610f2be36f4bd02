"""The blurs that one or two numbers describe: Gaussians, disks and straight streaks."""

import functools
import math
from collections.abc import Callable

import torch

from torchdr.imaging import kernels
from torchdr.imaging.blind.criterion import Evidence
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

    fallback = streak(2.0, 0)

    def best(members: list[Hypothesis]) -> Hypothesis:
        members = [each for each in members if len(each.kernel) <= most]
        members = members or [fallback]
        scores = evidence.under(stacked([each.kernel for each in members]))
        return members[int(scores.sum(1).argmax())]

    found = []
    for make, sizes in ((gaussian, _SIGMAS), (disk, _RADII)):
        size, step = best([make(each) for each in sizes]).size, sizes[1] / sizes[0]
        found.append(best([make(size * step ** (n / 4)) for n in range(-2, 3)]))
    lines = [
        streak(length, 180 * n / count)
        for length in _LENGTHS
        for count in [4 * math.ceil(length / 3)]
        for n in range(count)
    ]
    return [*found, _polished(best(lines), best)]


def _polished(line: Hypothesis, best: Callable[[list[Hypothesis]], Hypothesis]) -> Hypothesis:
    for step in (1.0, 0.4):
        assert line.angle is not None
        stretch, turn = 1 + 0.12 * step, 22 * step / line.size
        moves = [(a, b) for a in (0, -1, 1) for b in (0, -1, 1)]
        line = best([streak(line.size * stretch**a, line.angle + turn * b) for a, b in moves])
    return line
