"""Restarts from the mean of the latest points.

On problems like linear programmes the iterates circle the solution, and their mean lies far
nearer to it than any of them. Restarts happen only when steps adapt, so finitely often.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdr._batch import choose
from torchdr.problem import Problem
from torchdr.solvers import residual
from torchdr.solvers.types import Answer, Coefficients, Point, Stretch, copied, map_tensors

if TYPE_CHECKING:
    from torchdr.solvers.base import Solver

# Only slow circles matter, and a few points trace those as well as all.
_STRIDE = 5


def tracked(stretch: Stretch, point: Point, iteration: int) -> Stretch:
    if iteration % _STRIDE:
        return stretch
    mean, count = point._replace(warm=(), extra=()), stretch.points + 1
    if stretch.mean is None:
        mean = copied(mean)  # The next step may overwrite the point.
    else:
        mean = map_tensors(lambda old, new: torch.lerp(old, new, 1 / count), stretch.mean, mean)
    return stretch._replace(mean=mean, points=count)


def better_of(
    solver: "Solver",
    problem: Problem,
    latest: tuple[Point, Answer],
    stretch: Stretch,
    c: Coefficients,
    norms: Tensor,
) -> tuple[Point, Answer]:
    """For each sample, the latest step or one from the mean: that with the lower residual."""
    if stretch.mean is None:
        return latest
    start = solver.resume(problem, stretch.mean._replace(warm=latest[0].warm))
    restarted = solver.step(problem, start, c)
    errors = [residual.measure(problem, each[1], norms).residual for each in (restarted, latest)]
    wins = errors[0] < errors[1]
    return map_tensors(lambda a, b: choose(wins, a, b), restarted, latest)
