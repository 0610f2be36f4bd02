"""Default solves of problems in bad units, and of a batch of unequal difficulty."""

import functools
import itertools
import statistics
import warnings
from collections.abc import Iterator

import torch

from benchmarks.measure import medians, table
from examples.paper_deblurring import images
from tests.badly_scaled import SCALINGS, drawn
from torchdr import DR1, DR2, ConvergenceWarning, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op

_PROBLEMS_OF_EACH_KIND = 50
_WITHIN = 1e-3


def scaling(device: str) -> None:
    """Random problems scaled over six orders of magnitude, against CVXPY. On the CPU."""
    header = ("problems", "solved", "falsely CONVERGED", "above the start", "median iterations")
    table(("scaled", "solver", *header), _scaling_rows())


def _scaling_rows() -> Iterator[tuple[object, ...]]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    for index, parts in enumerate([*((each,) for each in SCALINGS), SCALINGS], 1):
        candidates = (drawn(seed, parts) for seed in itertools.count(1000 * index))
        cases = list(itertools.islice(filter(None, candidates), _PROBLEMS_OF_EACH_KIND))
        for method in (DR1, DR2):
            solved, false, above, counts = 0, 0, 0, []
            for problem, x0, minimum in cases:
                solution = method()(problem, x0)
                value = problem.objective(solution.x).item()
                is_solved = value <= (1 + _WITHIN) * minimum
                solved += is_solved
                false += bool(solution.converged) and not is_solved
                above += value > problem.objective(x0).item() and not is_solved
                counts.append(int(solution.iterations))
            name = "all four" if parts == SCALINGS else parts[0]
            yield name, method.__name__, len(cases), solved, false, above, statistics.median(counts)


def uneven(device: str) -> None:
    """DR1 denoising 64 images of 64² in float64, with a TV weight of 0.3 (hard) or 0.003."""
    noise = torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
    b = (images(64)[0].double() + 0.05 * noise).to(device).repeat(64, 1, 1, 1)

    def solve(hard: int, fused: bool | None) -> torch.Tensor:
        weights = torch.where(torch.arange(64) < hard, 0.3, 0.003)
        terms = [Term(fn.SquaredL2(), offset=b), Term(fn.L21(weights), op.Gradient())]
        return DR1(fused=fused)(Problem(None, terms), b).iterations

    def row(fused: bool | None) -> tuple[object, ...]:
        one, every = medians({str(n): functools.partial(solve, n, fused) for n in (1, 64)}).values()
        return fused, *solve(1, fused)[:2].tolist(), one, every, one / every

    header = ("fused", "iterations, hard", "easy", "1 hard, 63 easy (s)", "64 hard (s)", "ratio")
    table(header, map(row, (None, False)))
