"""How far an answer is from optimal, in numbers that depend on neither size nor units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.batch import norm, ratio
from torchdr.problem import Problem
from torchdr.problem.rewriting import Scales
from torchdr.solvers.types import Answer

# Against the largest seen, a scale counts as no smaller than this.
_FLOOR = 1e-4
# The duals may vanish at the solution. In float32 the default tolerance must stay above rounding.
_FLOOR_IN_EPS = 1e6


class Measurement(NamedTuple):
    """But for the residual, each has a dual and a primal column: (B, 2)."""

    residual: Tensor
    errors: Tensor
    sizes: Tensor
    peaks: Tensor
    """The largest sizes so far."""


def norms_of(problem: Problem, answer: Answer, scales: Scales | None = None) -> Tensor:
    """Four norms for f, and for each term: (B, 1 + terms, 4).

    Each resolvent yields a primal point and a subgradient there. The first two norms are those of
    the subgradient and of the point. The others are the errors in what is left to hold: that the
    subgradients add up to z, and that each term's point is Lᵢx − rᵢ.
    """
    x, slope = answer.x, answer.primal.image()
    imbalance, zero = slope + problem.adjoint_sum(answer.v, x), x.new_zeros(len(x))
    if problem.linear is not None:
        imbalance = imbalance - problem.linear.to(x)
    if scales:
        slope, imbalance = slope * scales.columns, imbalance * scales.columns
    rows = [(norm(slope), norm(x / scales.columns if scales else x), norm(imbalance), zero)]
    for i, (dual, split) in enumerate(zip(answer.duals, answer.splits, strict=True)):
        v, found_at = dual.result, dual.image() if split is None else dual.image() + split.result
        miss = problem.terms[i].argument(x) - found_at
        mismatch = zero[:, None] if split is None else split.image() - v
        if scales:
            v, found_at, miss = v / scales.rows[i], found_at * scales.rows[i], miss * scales.rows[i]
            mismatch = mismatch if split is None else mismatch / scales.rows[i]
        rows.append((norm(v), norm(found_at), norm(mismatch), norm(miss)))
    return torch.stack([torch.stack(row, -1) for row in rows], 1)


def measure(
    problem: Problem,
    x: Tensor,
    norms: Tensor,
    gains: Tensor,
    peaks: Tensor | None = None,
    scales: Scales | None = None,
) -> Measurement:
    """The residual of each sample: the larger of its relative dual and primal errors.

    `gains` are the operators' norms, which bring each term's numbers to the units of f's.
    """
    gains = pad(gains.to(norms), (1, 0), value=1)
    units = torch.stack([gains, gains.reciprocal()] * 2, -1)
    sizes, errors = (norms * units).amax(1).chunk(2, 1)
    if problem.linear is not None:
        linear = problem.linear.to(x).expand_as(x) * (scales.columns if scales else 1)
        sizes = sizes.maximum(pad(norm(linear)[:, None], (0, 1)))
    peaks = sizes if peaks is None else peaks.maximum(sizes)
    return relative(errors, sizes, peaks)


def relative(errors: Tensor, sizes: Tensor, peaks: Tensor) -> Measurement:
    floored = sizes.maximum(max(_FLOOR, _FLOOR_IN_EPS * torch.finfo(errors.dtype).eps) * peaks)
    residual = ratio(errors, floored.maximum(errors)).amax(1)
    finite = ((floored + errors) < math.inf).all(1)
    return Measurement(torch.where(finite, residual, math.nan), errors, sizes, peaks)


def relative_gap(problem: Problem, answer: Answer) -> Tensor:
    """(primal − dual) / max(|primal|, |dual|), which is ∞ where either is infeasible."""
    primal = problem.objective(answer.x, slack=0)
    dual = problem.dual_objective(answer.v, answer.x.shape, slack=0)
    gap = ratio(primal - dual, primal.abs().maximum(dual.abs())).abs()
    return gap.nan_to_num(math.inf, math.inf)
