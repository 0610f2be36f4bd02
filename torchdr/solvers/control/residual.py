"""How far an answer is from optimal, in numbers that depend on neither size nor units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.batch import dot, norm, ratio
from torchdr.functions import Function, Indicator, Zero
from torchdr.problem import Problem
from torchdr.problem.rewriting import Scales
from torchdr.solvers.types import Answer

# Against the largest seen, a scale counts as no smaller than this.
_FLOOR = 1e-4
# The duals may vanish at the solution. In float32 the default tolerance must stay above rounding.
_FLOOR_IN_EPS = 1e6
# At the default tolerance of 1e-5, the objective may be 0.005% above its value on the graphs,
_VALUE_LEEWAY = 5
# and a cautious bound on that value's error may be 0.5%.
_BOUND_LEEWAY = 500
# A difference of so many units of rounding says nothing.
_ROUNDING_IN_EPS = 8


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
    units = torch.stack([gains, 1 / gains] * 2, -1)
    sizes, errors = (norms * units).amax(1).chunk(2, 1)
    if problem.linear is not None:
        linear = problem.linear.to(x).expand_as(x) * (scales.columns if scales else 1)
        sizes = sizes.maximum(pad(norm(linear)[:, None], (0, 1)))
    peaks = sizes if peaks is None else peaks.maximum(sizes)
    floored = sizes.maximum(max(_FLOOR, _FLOOR_IN_EPS * torch.finfo(x.dtype).eps) * peaks)
    residual = ratio(errors, floored.maximum(errors)).amax(1)
    finite = (floored + errors).isfinite().all(1)
    return Measurement(torch.where(finite, residual, math.nan), errors, sizes, peaks)


def tightened(problem: Problem, answer: Answer, measured: Measurement, tol: float) -> Tensor:
    """The residual, raised as far as the objective's relative error may exceed it.

    The resolvents' points minimise a problem that differs from this one by the two errors. Each
    changes the minimum by at most itself times the size of the other variable. That matters where
    the objective is small beside the data, as on a large pedestal or beside a heavy term.
    """
    try:
        value, excess = _value_and_excess(problem, answer)
    except NotImplementedError:
        return measured.residual
    bound = (measured.errors * measured.sizes.flip(1)).amax(1)
    # The objective may be 0 at the solution, where no relative error can be met.
    value = value.abs().maximum((tol / 10) ** 2 * measured.peaks.prod(1))
    error = ratio((bound / _BOUND_LEEWAY).maximum(excess / _VALUE_LEEWAY), value).nan_to_num(0)
    rounding = _ROUNDING_IN_EPS * torch.finfo(error.dtype).eps
    at_rounding = (measured.errors <= rounding * measured.peaks).all(1)
    return measured.residual.maximum(error.masked_fill(at_rounding, 0))


def relative_gap(problem: Problem, answer: Answer) -> Tensor:
    """(primal − dual) / max(|primal|, |dual|), which is ∞ where either is infeasible."""
    primal = problem.objective(answer.x, slack=0)
    dual = problem.dual_objective(answer.v, answer.x.shape, slack=0)
    gap = ratio(primal - dual, primal.abs().maximum(dual.abs())).abs()
    return gap.nan_to_num(math.inf, math.inf)


def _value_and_excess(problem: Problem, answer: Answer) -> tuple[Tensor, Tensor]:
    """The objective with each function at its own prox, and how far the true one is from that."""
    x = answer.x
    places = [(problem.f, x, x)]
    for term, dual, split in zip(problem.terms, answer.duals, answer.splits, strict=True):
        if term.infconv is None or split is None:
            places.append((term.g, dual.image(), term.argument(x)))
        else:
            places.append((term.g, dual.image(), term.argument(x) - split.result))
            places.append((term.infconv, split.result, split.result))
    places = [place for place in places if not isinstance(place[0], Indicator | Zero)]
    if not all(isinstance(h, Function) for h, *_ in places) or (
        not places and problem.linear is None
    ):
        raise NotImplementedError
    value = excess = x.new_zeros(len(x))
    for function, found_at, wanted_at in places:
        part = function(found_at)
        value = value + part.nan_to_num(0, 0, 0)
        if wanted_at is not found_at:
            excess = excess + (function(wanted_at) - part).abs().nan_to_num(0, 0, 0)
    return value if problem.linear is None else value - dot(x, problem.linear.to(x)), excess
